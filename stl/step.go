package stl

import (
	"context"
	"fmt"
	"syscall"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
)

// Step does a few MiB of the work that no request is waiting for, and reports
// whether there was any. With idle set it also does what is only worth doing on
// a quiet disk. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Step(idle bool) (worked bool, err error) {
	if v.readCache != nil && v.readCache.pull() {
		return true, nil
	}
	v.table.mu.RLock()
	needed := idle || !v.closed && v.destageDue() || v.view.clean || v.view.scrubbing
	v.table.mu.RUnlock()
	if !needed {
		return false, nil
	}
	err = v.inTurn(func() (err error) {
		v.stepping = true
		worked, err = v.step(idle)
		return err
	})
	return worked, err
}

func (v *Volume) step(idle bool) (bool, error) {
	staged := v.table.staged
	v.table.mu.RLock()
	due := v.destageDue()
	v.table.mu.RUnlock()
	if due || idle && staged.Tail() < staged.Head() {
		return true, v.destageBatch()
	}
	if worked, err := v.upkeep.guardSnapshot(); worked || err != nil {
		return true, err
	}
	if worked, err := v.upkeep.step(); worked || err != nil {
		return true, err
	}
	if v.scrubber.running() {
		if !v.options.Manual && !v.background.scrubPace.allows(v.requests.Load()) {
			return false, nil
		}
		return true, v.scrubber.step()
	}
	if !idle {
		return false, nil
	}
	if worked, err := v.idler.step(); worked || err != nil {
		return true, err
	}
	if v.commits.due() {
		return true, v.commits.commit()
	}
	v.rest()
	v.table.mu.Lock()
	staged.Discard()
	v.table.mu.Unlock()
	return false, nil
}

// Drain flushes, and then empties the cache into the zones. What clients write
// meanwhile may stay. After each step it tells progress how many bands' worth is done.
func (v *Volume) Drain(ctx context.Context, progress func(done, total int)) error {
	var segments []int // that are left
	var bands int
	var sweep cleaner.Sweep
	err := v.inTurn(func() error {
		if err := v.placeAll(); err != nil {
			return err
		}
		for band := range v.table.extents.Bands() {
			if v.table.extents.Usage(band).Cached > 0 {
				bands++
			}
		}
		for segment := v.table.units.FirstSegment(); segment < v.table.units.Count(); segment++ {
			if v.space.Live(segment) > 0 {
				segments = append(segments, segment)
			}
		}
		return v.heads.close(placer.Small)
	})
	all, given := len(segments), false
	choose := func() []int {
		// A sweep empties at least the first segment that it is given. A client may have filled that again.
		for len(segments) > 0 && (given || v.space.Live(segments[0]) == 0) {
			segments, given = segments[1:], false
		}
		given = true
		return segments[:min(len(segments), maxEvictions)]
	}
	for busy := true; err == nil && busy; {
		if err := ctx.Err(); err != nil {
			return err
		}
		err = v.inTurn(func() (err error) {
			busy, err = v.drainStep(&sweep, choose)
			return err
		})
		progress(bands*(all-len(segments))/max(all, 1), bands)
	}
	return err
}

// drainStep reports whether there was anything to do.
func (v *Volume) drainStep(sweep *cleaner.Sweep, choose func() []int) (bool, error) {
	if worked, err := v.upkeep.guardSnapshot(); worked || err != nil {
		return true, err
	}
	if worked, err := v.compactor.evict(sweep, choose); worked || err != nil {
		return true, err
	}
	if err := v.commits.commit(); err != nil {
		return false, err
	}
	return v.idler.resetZone()
}

// StartScrub begins to verify the metadata and all live data in the background, or goes on
// with a scrub that was paused. Blocks that are damaged become lost. With
// addChecksums it also rewrites the data that has none. Stats tells how far it is.
// A scrub goes on after a restart.
func (v *Volume) StartScrub(addChecksums bool) error {
	if addChecksums && !v.media.Checksums {
		return fmt.Errorf("this volume has no room for checksums. Copy the data to one that was formatted with them: %w", syscall.EINVAL)
	}
	return v.inTurn(func() error { return v.scrubber.start(addChecksums) })
}

// StopScrub pauses a scrub. With forget set, the next one starts from the beginning.
func (v *Volume) StopScrub(forget bool) error {
	return v.inTurn(func() error { return v.scrubber.stop(forget) })
}
