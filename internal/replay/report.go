package replay

import (
	"encoding/json"
	"io"
)

// Report is the outcome of a run. Its JSON names are an interface: scripts rely on them.
type Report struct {
	// Modelled is always true: no time here was measured.
	Modelled bool `json:"modelled"`
	// Warnings are reasons to think that the trace was misread or too fast, and so that the figures mislead.
	Warnings     []string     `json:"warnings,omitempty"`
	Input        InputSummary `json:"input"`
	Disk         DiskSummary  `json:"disk"`
	Timing       *Timing      `json:"timing,omitempty"`
	Conventional Result       `json:"conventional"`
	Policies     []Result     `json:"policies"`
}

// InputSummary counts the requests as the disks got them.
type InputSummary struct {
	Name         string  `json:"name"`
	Format       string  `json:"format"` // or "workload"
	Disk         string  `json:"disk,omitempty"`
	Event        string  `json:"event,omitempty"`         // of blkparse, unless it is Q
	TraceSeconds float64 `json:"trace_seconds,omitempty"` // from the first request to the last, if the trace's times are credible
	SpanBytes    int64   `json:"span_bytes,omitempty"`
	Seed         uint64  `json:"seed,omitempty"`
	Fullness     float64 `json:"fullness,omitempty"`
	Churn        float64 `json:"churn,omitempty"`
	Reads        int64   `json:"reads"`
	Writes       int64   `json:"writes"`
	Trims        int64   `json:"trims"`
	Flushes      int64   `json:"flushes"`
	FlushEvery   int64   `json:"flush_every"` // writes between the flushes that were added, or 0
	ReadBytes    int64   `json:"read_bytes"`
	WrittenBytes int64   `json:"written_bytes"`
}

func (s InputSummary) requests() int64 { return s.Reads + s.Writes + s.Trims + s.Flushes }

// DiskSummary describes the modelled devices.
type DiskSummary struct {
	SizeBytes              int64 `json:"size_bytes"`
	VolumeBytes            int64 `json:"volume_bytes"`
	ZoneBytes              int64 `json:"zone_bytes"`
	ZoneCapacityBytes      int64 `json:"zone_capacity_bytes"`
	Conventional           int   `json:"conventional_zones"`
	Sequential             int   `json:"sequential_zones"`
	ConventionalCacheBytes int64 `json:"conventional_cache_bytes"`
	CacheDeviceBytes       int64 `json:"cache_device_bytes"`
	Compact                bool  `json:"compact"`
	Empty                  bool  `json:"empty"`

	askedCacheBytes int64
}

// Result is how one policy did, or the conventional disk, which has no Work.
type Result struct {
	Name           string  `json:"name"`
	Seconds        float64 `json:"seconds"` // in a timed run, those in which the devices worked
	OfConventional float64 `json:"of_conventional"`
	Latency        Latency `json:"latency"`
	Timed          *Timed  `json:"timed,omitempty"`
	Fill           *Phase  `json:"fill,omitempty"`
	Churn          *Phase  `json:"churn,omitempty"`
	Idle           *Idle   `json:"idle,omitempty"`
	*Work
	Distribution []Bin   `json:"distribution"`
	Timeline     []Point `json:"timeline"`
}

// Latency is over all requests, flushes too.
type Latency struct {
	MeanSeconds float64 `json:"mean_seconds"`
	P99Seconds  float64 `json:"p99_seconds"`
	P999Seconds float64 `json:"p999_seconds"`
	MaxSeconds  float64 `json:"max_seconds"`
}

// Work is what the engine did, and how it left the cache.
type Work struct {
	WriteHitRate            float64    `json:"write_hit_rate"`
	ZoneRewrites            int64      `json:"zone_rewrites"`
	Merges                  int64      `json:"merges"`
	Compactions             int64      `json:"compactions"`
	WriteAmplification      float64    `json:"write_amplification"`
	HitBytes                int64      `json:"hit_bytes"`
	Commits                 int64      `json:"commits"`
	DeviceReadBytes         int64      `json:"device_read_bytes"`
	DeviceWrittenBytes      int64      `json:"device_written_bytes"`
	CacheDeviceWrittenBytes int64      `json:"cache_device_written_bytes"`
	CacheDeviceSeconds      float64    `json:"cache_device_seconds"`
	CacheBytes              int64      `json:"cache_bytes"`
	CacheDirtyBytes         int64      `json:"cache_dirty_bytes"`
	CacheFill               float64    `json:"cache_fill"`
	MapFill                 float64    `json:"map_fill"`
	ReadCache               *ReadCache `json:"read_cache,omitempty"`
}

// ReadCache counts blocks.
type ReadCache struct {
	SizeBytes       int64   `json:"size_bytes"`
	Lookups         int64   `json:"lookups"`
	RAMHits         int64   `json:"ram_hits"`
	SSDHits         int64   `json:"ssd_hits"`
	SSDWrites       int64   `json:"ssd_writes"`
	HitRate         float64 `json:"hit_rate"`
	HitsPerSSDWrite float64 `json:"hits_per_ssd_write"`
}

// Bin counts the requests that were slower than those of the bin before.
type Bin struct {
	UpToSeconds float64 `json:"up_to_seconds"`
	Requests    int64   `json:"requests"`
}

// Point is a moment of a run. Its latencies are of the requests since the point before.
type Point struct {
	Requests    int64   `json:"requests"`
	Seconds     float64 `json:"seconds"`
	MeanSeconds float64 `json:"mean_seconds"`
	MaxSeconds  float64 `json:"max_seconds"`
	CacheFill   float64 `json:"cache_fill"`

	waited float64
}

// newReport takes the conventional disk's runner first.
func newReport(input InputSummary, disk DiskSummary, runners []*runner) *Report {
	var results []Result
	for _, r := range runners {
		h := &r.latencies
		result := Result{
			Name: r.name, Seconds: r.busy, OfConventional: ratio(r.busy, runners[0].busy), Timed: r.timedResult(),
			Latency: Latency{r.waited / float64(h.total), h.quantile(0.99), h.quantile(0.999), h.longest},
			Work:    r.target.work(), Distribution: h.bins(), Timeline: r.timeline.finish(),
			Fill: r.phase(0, runners[0]), Churn: r.phase(1, runners[0]),
		}
		if r.pauses.Length > 0 {
			result.Idle = &r.idle
		}
		results = append(results, result)
	}
	return &Report{Modelled: true, Input: input, Disk: disk, Conventional: results[0], Policies: results[1:]}
}

// ratio is 0 where there is nothing to divide by.
func ratio[N int64 | float64](part, whole N) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// WriteJSON writes the report as one object.
func (r *Report) WriteJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}
