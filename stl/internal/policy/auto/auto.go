// Package auto is stld's own policy. It fills the cache like a log, and cleans
// the bands that free the most for the time that they take.
package auto

import (
	"math"

	"stld/metadata"
	"stld/stl/internal/policy"
)

const (
	// high is the watermark while the free slots suit the writes; cleaning goes gap below it.
	high, gap = 0.92, 0.05
	// seekBlocks is what a disk transfers in the time of a short seek. A longer
	// write may be split at no great cost, and a shorter one should not be.
	seekBlocks = 256
	// maxLooks bounds the free runs that one write looks at.
	maxLooks = 512

	// Each write that has to be split lowers the watermarks by splitBlocks, and by
	// maxReserve of the cache at most. That fades as half of the cache is written.
	splitBlocks, maxReserve, fade = 2 * seekBlocks, 0.35, 0.5

	// A band that was written just now counts for youngest^ageWeight of one that
	// has rested while the whole cache was written: more is likely to come.
	youngest, ageWeight = 0.05, 0.3

	// Bands that score at least companionShare of the best share its sweep over the cache.
	maxSweepBands, companionShare = 32, 0.7
)

type auto struct {
	policy.Plain
	cache   *policy.Cache
	marks   policy.Marks
	used    int
	cursor  int
	reserve float64 // the share of the cache that is kept free so that free runs are long
	clock   int64   // blocks written
	written []int64 // the clock at each band's last write
	ranking policy.Ranking
}

// New returns the policy.
func New(c *policy.Cache) policy.Policy {
	return &auto{cache: c, written: make([]int64, c.Map.Bands())}
}

func (a *auto) Traits() policy.Traits { return policy.Traits{} }

func (a *auto) Adopt(e metadata.Extent) bool {
	a.used += a.cache.Main.Overlap(e)
	return a.cache.Main.Holds(e)
}

// Place takes the next free run that is long enough, or else the longest that it passed.
func (a *auto) Place(start metadata.Block, count int32) (metadata.Extent, bool) {
	main, want := a.cache.Main, min(count, seekBlocks)
	first, ok := a.cache.Free(main, &a.cursor, start, count)
	if !ok {
		return first, false
	}
	best := first
	for looks := 0; best.Count < want && looks < maxLooks; looks++ {
		e, _ := a.cache.Free(main, &a.cursor, start, count)
		if e.Place == first.Place {
			break
		} else if e.Count > best.Count {
			best = e
		}
	}
	a.cursor = int(best.Place) + int(best.Count)
	a.reserve *= max(0, 1-float64(best.Count)/float64(main.Len())/fade)
	if best.Count < want {
		a.reserve = min(maxReserve, a.reserve+splitBlocks/float64(main.Len()))
	}
	return best, true
}

func (a *auto) Entered(e metadata.Extent) {
	a.used += int(e.Count)
	a.clock += int64(e.Count)
	a.written[a.cache.Map.Band(e.Start)] = a.clock
}

func (a *auto) Left(e metadata.Extent) { a.used -= a.cache.Main.Overlap(e) }

func (a *auto) Load() policy.Load {
	a.marks.High, a.marks.Low = high-a.reserve, high-a.reserve-gap
	return a.marks.Load(a.used, a.cache.Main.Len())
}

// score is the blocks that cleaning a band frees for each that it moves, less if the band is still being written.
func (a *auto) score(band int) float64 {
	cached, h := a.cache.Map.Usage(band).Cached, a.cache.Map.Home(band)
	yield := float64(cached) / float64(max(h.Len-h.NextLen, cached)+seekBlocks)
	if r := &a.ranking; yield == 0 || len(r.Scores) == maxSweepBands && yield <= r.Scores[maxSweepBands-1] {
		return 0
	}
	age := float64(a.clock-a.written[band]) / float64(a.cache.Main.Len())
	return yield * math.Pow(min(1, age+youngest), ageWeight)
}

func (a *auto) Next(bool) policy.Job {
	m := a.cache.Map
	bands := a.ranking.Top(maxSweepBands, m.Bands(), a.score)
	room := min(a.cache.GatherBlocks, a.cache.Main.Len()/8)
	for i, band := range bands {
		if room -= int(m.Usage(band).Cached); i > 0 && (room < 0 || a.ranking.Scores[i] < companionShare*a.ranking.Scores[0]) {
			return policy.Job{Bands: bands[:i]}
		}
	}
	return policy.Job{Bands: bands}
}
