package stl

import (
	"context"

	"stld/metadata"
)

const (
	// An idle disk is cleaned while the cache or the map is more than 1/idleShare
	// full, and so is each band of which more than 1/idleBandShare is cached.
	// Rewriting a zone for less would only wear the disk and keep it awake.
	idleShare     = 16
	idleBandShare = 32
	// staleBlocks is how much may be written elsewhere before a rewrite gives up its zone to another stream.
	staleBlocks = 4 * maxStagingBlocks
)

// Step does a few MiB of the work that no request is waiting for, and reports
// whether there was any. With idle set it also does what is only worth doing on
// a quiet disk. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Step(idle bool) (worked bool, err error) {
	if v.readCache != nil && v.readCache.pull() {
		return true, nil
	}
	v.mu.RLock()
	due := !v.closed && v.destageDue()
	needless := !idle && !due && !v.view.work
	v.mu.RUnlock()
	if needless {
		return false, nil
	}
	err = v.inTurn(func() {
		v.mu.RLock()
		due = v.destageDue()
		v.mu.RUnlock()
		if due {
			v.destageBatch()
		}
		worked = due || v.streams.lagging && v.catchUp() || v.view.clean && v.relieve(false) ||
			v.streams.refused && v.freeSpare() || idle && v.tidy()
		if idle && worked { // so that the next request finds no backlog in the drive's cache
			v.commit()
		}
	})
	return worked, err
}

// freeSpare does a step of a rewrite whose stream has ended, so that another stream can have a zone.
func (v *Volume) freeSpare() bool {
	if v.streams.refused = !v.mayBegin(streamReserve) && len(v.rewriter.rewrites) > 0; !v.streams.refused {
		return false
	}
	if len(v.cleaner.queue) == 0 {
		r := v.rewriter.stalest()
		if v.streams.refused = v.streams.clock-r.touched > staleBlocks; !v.streams.refused {
			return false
		}
		v.lineUp([]int{r.band}, v.cleaner.policyKeeps)
	}
	v.cleanStep()
	return true
}

// tidy does one step of an idle disk's work.
func (v *Volume) tidy() bool {
	s, c := v.staging, &v.cleaner
	switch {
	case s.tail.Load() < s.head.Load():
		v.destageBatch()
	case len(s.ops) > 0 || v.commits.settled != s.tail.Load():
		v.commit()
	case v.zones.unreset > 0:
		v.fail(v.zones.resetOne(&v.rewriter.cursor))
	case len(c.queue) > 0 || v.lineUpIdle():
		v.cleanStep()
	default:
		v.gather.reset()
		discard(v.scratch)
		v.mu.Lock()
		if s.tail.Load() == s.head.Load() {
			discard(s.data)
		}
		v.mu.Unlock()
		return false
	}
	return true
}

func (v *Volume) lineUpIdle() bool {
	w := &v.view
	if len(v.rewriter.rewrites) > 0 && !v.mayBegin(streamReserve) {
		v.lineUp([]int{v.rewriter.stalest().band}, nil)
		return true
	}
	if w.mapLoad.Used > w.mapLoad.Capacity/idleShare && v.lineUpBy(byExtents) {
		return true
	}
	least := v.table.BandBlocks() / idleBandShare
	if w.load.Used > w.load.Capacity/idleShare || int(v.table.Total().Cached) > v.cleaner.main.Len()/idleShare {
		least = 0
	}
	return v.lineUpBy(func(band int, u metadata.Usage) int32 {
		if least > 0 && v.rewriter.of(band) != nil { // a stream may only have paused
			return 0
		}
		return u.Cached - least
	})
}

// Drain flushes, and then empties the cache into the zones. What clients write
// meanwhile may stay. After each step it tells progress how many bands are done.
func (v *Volume) Drain(ctx context.Context, progress func(done, total int)) error {
	var bands, batch []int
	dirty := func(band int) bool { return v.table.Usage(band).Extents > 0 || v.rewriter.of(band) != nil }
	err := v.inTurn(func() {
		v.destageAll()
		v.commit()
		v.lineUp(nil, nil)
		for band := range v.table.Bands() {
			if dirty(band) {
				bands = append(bands, band)
			}
		}
		// A rewrite that is under way has passed some extents, so its band may need a second.
		for _, r := range v.rewriter.rewrites {
			bands = append(bands, r.band)
		}
	})
	for total, done, busy := len(bands), 0, true; err == nil && busy; {
		if err = ctx.Err(); err != nil {
			return err
		}
		err = v.inTurn(func() {
			switch {
			case len(v.cleaner.queue) > 0 && len(batch) > 0:
				v.cleanStep()
			case len(bands) > 0:
				batch, bands = bands[:min(len(bands), sweepBands)], bands[min(len(bands), sweepBands):]
				v.lineUp(batch, nil)
			default:
				batch = nil
				if v.commit(); v.zones.unreset > 0 {
					v.fail(v.zones.resetOne(&v.rewriter.cursor))
				}
				busy = v.zones.unreset > 0
			}
			done = max(done, total-len(bands)-min(len(batch), len(v.cleaner.queue)))
		})
		progress(done, total)
	}
	return err
}
