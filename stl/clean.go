package stl

import (
	"errors"
	"iter"
	"slices"

	"stld/internal/bitmap"
	"stld/metadata"
	"stld/stl/internal/policy"
)

// sweepBands is how many bands the engine lines up when it picks them itself.
const sweepBands = 32

// cleaner empties the cache into the zones. It belongs to the turn.
//
// Invariants:
//   - A step moves at most maxStepBlocks each way, and needs no room in the cache.
//   - A step reads its blocks and changes the map in one turn, so nothing can be
//     destaged in between. A write that is staged meanwhile hides both, and is
//     placed later: it wins.
//   - One spare zone is always left, for a rewrite whose zone cannot be continued.
//
// For each band of the queue:
//  1. If all that leaves the cache lies past the band's end, it is appended. Else a rewrite begins.
//  2. The extents of this band and the next ones are gathered in one sweep.
//  3. The band advances a step at a time. Each step frees the slots that it merged.
type cleaner struct {
	queue []int
	keeps keeper // for the queue; nil cleans whole bands
	// The first band of the queue is cleaned up to offset end, once started.
	started bool
	end     int32

	policyKeeps keeper
	main        policy.Span
	strays      bitmap.Bitmap // bands with extents that the policy does not know
	strayBands  int
	strayMarks  policy.Marks
	ranking     policy.Ranking
	spent       float64 // estimated seconds of the disk's time
}

func (c *cleaner) init(bands int, main policy.Span, keeps keeper) {
	c.main, c.strays, c.strayMarks, c.policyKeeps = main, bitmap.New(bands), policy.Marks{Low: 0.75, High: 0.80}, keeps
}

func (c *cleaner) spend(blocks int32) { c.spent += seekSeconds/2 + float64(blocks)*blockSeconds }

func (c *cleaner) markStray(band int) {
	if !c.strays.Has(band) {
		c.strays.Add(band)
		c.strayBands++
	}
}

// restart makes the cleaner look at a band afresh.
func (c *cleaner) restart(band int) {
	c.started = c.started && c.queue[0] != band
}

func (v *Volume) lineUp(bands []int, keeps keeper) {
	c := &v.cleaner
	c.queue, c.keeps, c.started = append(c.queue[:0], bands...), keeps, false
	v.gather.reset()
}

// lineUpBy lines up whole bands by the engine's own score.
func (v *Volume) lineUpBy(score func(band int, u metadata.Usage) int32) bool {
	v.lineUp(v.cleaner.ranking.Top(sweepBands, v.table.Bands(), func(band int) float64 {
		return float64(score(band, v.table.Usage(band)))
	}), nil)
	return len(v.cleaner.queue) > 0
}

func byExtents(_ int, u metadata.Usage) int32 { return u.Extents }

// lineUpStrays lines up bands that another policy left in the cache.
func (v *Volume) lineUpStrays() bool {
	c := &v.cleaner
	if c.strayBands > 0 && !v.lineUpBy(func(band int, u metadata.Usage) int32 {
		if c.strays.Has(band) {
			return u.Cached
		}
		return 0
	}) {
		c.strayBands = 0
	}
	return c.strayBands > 0
}

// relieve does one step towards room in the cache or in the map. It returns false if there is none to do.
func (v *Volume) relieve(blocked bool) bool {
	if len(v.cleaner.queue) == 0 {
		if v.mapLoad().Clean {
			v.lineUpBy(byExtents)
		} else if !v.lineUpStrays() {
			v.sendQueue()
			job := v.policy.Next(blocked)
			if len(job.Moves) > 0 {
				v.move(job.Moves)
				return true
			}
			v.lineUp(job.Bands, v.cleaner.policyKeeps)
		}
		if len(v.cleaner.queue) == 0 && (!blocked || !v.lineUpBy(byExtents)) {
			return false
		}
	}
	v.cleanStep()
	return true
}

// move carries out a policy's moves within the cache.
func (v *Volume) move(moves []metadata.Extent) {
	for len(moves) > 0 && v.failure == nil {
		e, n := moves[0], 1
		for ; n < len(moves) && moves[n].Start == e.End() && moves[n].Place == e.Place+metadata.Place(e.Count) &&
			v.table.Band(moves[n].Start) == v.table.Band(e.Start); n++ {
			e.Count += moves[n].Count
		}
		v.copyIn(e, false)
		moves = moves[n:]
	}
}

// makeCacheRoom does the next thing that may let the policy place a write.
func (v *Volume) makeCacheRoom() {
	if v.slots.waiting > 0 {
		v.commit()
	} else if !v.relieve(true) {
		v.fail(errors.New("the cache is empty and the policy finds no room in it: a bug in stld"))
	}
}

// makeMapRoom cleans until the map is within its limit, and reports whether all is well.
func (v *Volume) makeMapRoom() bool {
	for load := v.mapLoad(); load.Used >= load.Capacity && v.failure == nil; load = v.mapLoad() {
		if !v.relieve(true) {
			v.fail(errors.New("lost blocks fill the map. Copy the data to another disk"))
		}
	}
	return v.failure == nil
}

// leaving yields the parts of extents in a range that cleaning would merge.
func (v *Volume) leaving(from, to metadata.Block, keeps keeper) iter.Seq[metadata.Extent] {
	return func(yield func(metadata.Extent) bool) {
		for e := range v.table.Range(from, to) {
			for at := e.Start; at < e.End() && e.Place != metadata.Lost; {
				part, keep := e.Clip(at, e.End()), false
				if keeps != nil {
					part.Count, keep = keeps(part)
				}
				if at = part.End(); !keep && !yield(part) {
					return
				}
			}
		}
	}
}

// cleanStep does one step for the first band of the queue.
func (v *Volume) cleanStep() {
	c, band := &v.cleaner, v.cleaner.queue[0]
	if v.sendQueue(); !c.started && !v.startCleaning(band) {
		return
	}
	if c.end == 0 && v.table.Home(band).Len == 0 { // a rewrite with nothing to write
		v.endRewrite(band)
	}
	if other, ok := v.mustFinishFirst(band); ok {
		c.queue, c.started = slices.Insert(c.queue, 0, other), false
		return
	}
	at, continues := v.frontier(band)
	switch from := v.table.Start(band) + metadata.Block(at); {
	case v.rewriter.of(band) != nil || continues && at < c.end:
		if !v.gather.covers(band, from) {
			v.planSweep(c.queue, from, c.keeps)
		}
		if v.gather.read < len(v.gather.runs) {
			v.sweep()
			return
		}
		v.advance(band, max(c.end, v.table.Home(band).Len), false, c.keeps)
	case at < c.end: // the zone failed under an append
		c.started = false
		return
	}
	if v.rewriter.of(band) == nil && v.table.Home(band).Len >= c.end {
		v.finishCleaning(band)
	}
}

// startCleaning decides how to clean a band. If it returns false, it has changed the queue instead.
func (v *Volume) startCleaning(band int) bool {
	c, start := &v.cleaner, v.table.Start(band)
	first := v.table.BandBlocks()
	c.end = 0
	for e := range v.leaving(start, v.table.Start(band+1), c.keeps) {
		first, c.end = min(first, int32(e.Start-start)), int32(e.End()-start)
	}
	if at, continues := v.frontier(band); v.rewriter.of(band) == nil && c.end > 0 && (!continues || first < at) {
		if !v.mayBegin(1) && len(v.rewriter.rewrites) > 0 {
			c.queue = slices.Insert(c.queue, 0, v.rewriter.stalest().band)
			return false
		}
		v.beginRewrite(band)
	}
	c.started = true
	return true
}

func (v *Volume) finishCleaning(band int) {
	c := &v.cleaner
	c.queue, c.started = slices.Delete(c.queue, 0, 1), false
	if c.keeps == nil && c.strays.Has(band) && v.table.Usage(band).Cached == 0 {
		c.strays.Remove(band)
		c.strayBands = max(0, c.strayBands-1)
	}
	if v.traits.InOrder { // the papers count on a cleaned band's room at once
		v.commit()
	}
}
