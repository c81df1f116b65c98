package client

// Status is the state of a daemon and its volume. Counters run from the daemon's start.
type Status struct {
	Name          string  `json:"name"`
	Volume        string  `json:"volume"` // the identity that format gave it
	Version       string  `json:"version"`
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Device        string  `json:"device"`
	CacheDevice   string  `json:"cache_device"`
	Socket        string  `json:"socket"`       // NBD
	BlockDevice   string  `json:"block_device"` // such as /dev/nbd0, if attached
	Connections   int     `json:"connections"`
	SizeBytes     int64   `json:"size_bytes"`
	ReadOnly      bool    `json:"read_only"`

	Health   Health    `json:"health"`
	Warnings []Warning `json:"warnings"`

	Policy          string `json:"policy"`
	CacheBytes      int64  `json:"cache_bytes"`
	CacheDirtyBytes int64  `json:"cache_dirty_bytes"`
	// CacheFill and MapFill are from 0 to 1. The first counts the space that the policy has taken.
	CacheFill float64 `json:"cache_fill"`
	MapFill   float64 `json:"map_fill"`
	Extents   int     `json:"extents"`

	// Cleaner is "idle", "cleaning", "throttling" (writers wait for it) or "draining" (for a flush).
	Cleaner string `json:"cleaner"`
	// CleaningBand is the band under way, or -1. CleanedShare is how far it is, from 0 to 1.
	CleaningBand int     `json:"cleaning_band"`
	CleanedShare float64 `json:"cleaned_share"`
	// Pressure is from 0 to 1. Above 0, writers pay for cleaning.
	Pressure         float64 `json:"pressure"`
	ThrottledSeconds float64 `json:"throttled_seconds"`
	ZoneRewrites     int64   `json:"zone_rewrites"`

	ZoneBytes    int64 `json:"zone_bytes"`
	Zones        int   `json:"zones"`
	OpenZones    int   `json:"open_zones"`
	FreeZones    int   `json:"free_zones"`
	RetiredZones int   `json:"retired_zones"`

	HostReadBytes    int64 `json:"host_read_bytes"`
	HostWrittenBytes int64 `json:"host_written_bytes"`
	// CacheHitBytes were written to blocks that were still in the cache.
	CacheHitBytes           int64 `json:"cache_hit_bytes"`
	DeviceReadBytes         int64 `json:"device_read_bytes"`
	DeviceWrittenBytes      int64 `json:"device_written_bytes"`
	CacheDeviceWrittenBytes int64 `json:"cache_device_written_bytes"`
	// WriteAmplification is DeviceWrittenBytes over HostWrittenBytes, or 0 before the first write.
	WriteAmplification float64 `json:"write_amplification"`
	Flushes            int64   `json:"flushes"`
	Commits            int64   `json:"commits"`

	ReadCache ReadCacheStatus `json:"read_cache"`

	ReadErrors           int64   `json:"read_errors"`
	WriteErrors          int64   `json:"write_errors"`
	LostBytes            int64   `json:"lost_bytes"`
	CheckpointAgeSeconds float64 `json:"checkpoint_age_seconds"`

	// LiveBytes have been written and not trimmed. RoomBytes is the rest of the zones, which cleaning works with.
	LiveBytes int64 `json:"live_bytes"`
	RoomBytes int64 `json:"room_bytes"`
	// CleaningCost is the bytes that cleaning now copies for each byte of room that it makes. It is 0 while empty zones are plenty.
	CleaningCost float64 `json:"cleaning_cost"`
	MovedBytes   int64   `json:"moved_bytes"` // by cleaning
	Trimmed      bool    `json:"trimmed"`     // ever

	Checksums bool `json:"checksums"`
	// UncheckedBytes of the live data have no checksum.
	UncheckedBytes int64       `json:"unchecked_bytes"`
	ChecksumErrors int64       `json:"checksum_errors"`
	Scrub          ScrubStatus `json:"scrub"`

	// These lines could not be written, to the log and to device.command_log.
	LogDroppedLines        int64 `json:"log_dropped_lines"`
	CommandLogDroppedLines int64 `json:"command_log_dropped_lines"`
}

// ReadCacheStatus counts blocks of 4 KiB. SizeBytes is 0 without a read cache.
type ReadCacheStatus struct {
	Policy          string  `json:"policy"`
	SizeBytes       int64   `json:"size_bytes"`
	Lookups         int64   `json:"lookups"`
	RAMHits         int64   `json:"ram_hits"`
	SSDHits         int64   `json:"ssd_hits"`
	SSDWrites       int64   `json:"ssd_writes"`
	HitsPerSSDWrite float64 `json:"hits_per_ssd_write"` // SSDHits over SSDWrites, or 0
}

// Health sums up the warnings.
type Health string

// The states of health.
const (
	Healthy  Health = "ok"
	Degraded Health = "warning" // I/O goes on
	Failed   Health = "failed"  // the volume has turned read-only
)

// Warning is something that an operator should act on.
type Warning struct {
	Code    string `json:"code"` // a fixed word for scripts
	Message string `json:"message"`
	Mend    string `json:"mend"`
}

// ZoneMap says what each zone of the disk is used for.
type ZoneMap struct {
	ZoneBytes int64     `json:"zone_bytes"`
	Zones     int       `json:"zones"`
	Runs      []ZoneRun `json:"runs"` // in order, with no gaps

	// These are as in Status.
	LiveBytes    int64   `json:"live_bytes"`
	RoomBytes    int64   `json:"room_bytes"`
	CleaningCost float64 `json:"cleaning_cost"`
}

// ZoneRun is neighbouring zones with one use: metadata, cache, data, open, free or retired.
type ZoneRun struct {
	First int    `json:"first"`
	Count int    `json:"count"`
	Use   string `json:"use"`
}

// Progress is how far a Drain is. The last one has Finished or Error set.
type Progress struct {
	BandsDone  int    `json:"bands_done"`
	BandsTotal int    `json:"bands_total"`
	Finished   bool   `json:"finished,omitempty"`
	Warning    string `json:"warning,omitempty"` // the data is safe, but the checkpoint failed
	Error      string `json:"error,omitempty"`
}
