// Package auto is stld's own policy. It fills the cache like a log, and cleans
// the bands that free the most for the time that they take.
package auto

import (
	"math"

	"stld/metadata"
	"stld/stl/internal/policy"
)

const (
	// maxSweepBands is how many bands may share one sweep over the cache.
	maxSweepBands = 32
)

const (
	tLow  = 0.90
	tHigh = 0.92
	tAge  = 0.3
	tRun  = 16
	tLook = 1024
	tComp = 0.7
)

type auto struct {
	policy.Plain
	cache   *policy.Cache
	marks   policy.Marks
	used    int
	cursor  int
	clock   int64   // blocks written
	written []int64 // the clock at each band's last write
	ranking policy.Ranking
}

// New returns the policy.
func New(c *policy.Cache) policy.Policy {
	return &auto{cache: c, marks: policy.Marks{Low: tLow, High: tHigh}, written: make([]int64, c.Map.Bands())}
}

func (a *auto) Traits() policy.Traits { return policy.Traits{} }

func (a *auto) Adopt(e metadata.Extent) bool {
	a.used += a.cache.Main.Overlap(e)
	return a.cache.Main.Holds(e)
}

func (a *auto) Place(start metadata.Block, count int32) (metadata.Extent, bool) {
	first, ok := a.cache.Free(a.cache.Main, &a.cursor, start, count)
	after := a.cursor
	for e := first; ok && int(e.Place)-int(first.Place) < tLook && e.Place >= first.Place; {
		if e.Count >= min(count, int32(tRun)) {
			return e, true
		}
		if e, _ = a.cache.Free(a.cache.Main, &a.cursor, start, count); e.Place == first.Place {
			break
		}
	}
	a.cursor = after
	return first, ok
}

func (a *auto) Entered(e metadata.Extent) {
	a.used += int(e.Count)
	a.clock += int64(e.Count)
	a.written[a.cache.Map.Band(e.Start)] = a.clock
}

func (a *auto) Left(e metadata.Extent) { a.used -= a.cache.Main.Overlap(e) }

func (a *auto) Load() policy.Load { return a.marks.Load(a.used, a.cache.Main.Len()) }

func (a *auto) Next(bool) policy.Job {
	m := a.cache.Map
	bands := a.ranking.Top(maxSweepBands, m.Bands(), func(band int) float64 {
		cached := m.Usage(band).Cached
		if cached == 0 {
			return 0
		}
		h := m.Home(band)
		cost := float64(max(h.Len-h.NextLen, cached)) + 256
		age := float64(a.clock-a.written[band]) / float64(a.cache.Main.Len())
		return float64(cached) / cost * math.Pow(min(age, 1)+0.05, tAge)
	})
	budget := min(a.cache.GatherBlocks, a.cache.Main.Len()/8)
	for i, band := range bands {
		if budget -= int(m.Usage(band).Cached); i > 0 && (budget < 0 || a.ranking.Scores[i] < tComp*a.ranking.Scores[0]) {
			return policy.Job{Bands: bands[:i]}
		}
	}
	return policy.Job{Bands: bands}
}
