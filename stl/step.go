package stl

import (
	"context"
	"fmt"
	"syscall"

	"stld/stl/internal/reclaim"
	"stld/stl/internal/scrub"
	"stld/stl/internal/zonelog"
)

// Step does a few MiB of the work that no request is waiting for, and reports
// whether there was any. With idle set it also does what is only worth doing on
// a quiet disk. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Step(idle bool) (worked bool, err error) {
	if v.readCache != nil && v.readCache.Pull() {
		return true, nil
	}
	w, staged := v.seen(), v.log.Staging()
	if staged.Due(w.Cache.Stage) || idle && staged.Tail < staged.Head {
		return true, v.update(func(tx *zonelog.Tx) error { return v.destager.Half(tx, w.Cache.Stage) })
	}
	if !idle && !w.Due && !w.scrubbing {
		return false, nil
	}
	err = v.update(func(tx *zonelog.Tx) (err error) {
		v.stepping = true
		worked, err = v.step(tx, idle)
		return err
	})
	return worked, err
}

func (v *Volume) step(tx *zonelog.Tx, idle bool) (bool, error) {
	if worked, err := v.reclaimer.GuardSnapshot(tx); worked || err != nil {
		return true, err
	}
	if worked, err := v.reclaimer.Due(tx); worked || err != nil {
		return true, err
	}
	if running, _ := scrub.State(tx.Map()); running {
		if !v.options.Manual && !v.background.scrubPace.allows(v.requests.Load()) {
			return false, nil
		}
		return true, v.scrubber.Step(tx)
	}
	if !idle {
		return false, nil
	}
	if worked, err := v.reclaimer.Idle(tx); worked || err != nil {
		return true, err
	}
	if tx.Uncommitted() {
		return true, tx.Commit()
	}
	v.reclaimer.Rest()
	tx.Rest()
	return false, nil
}

// Drain flushes, and then empties the cache into the zones. What clients write
// meanwhile may stay. After each step it tells progress how many bands' worth is done.
func (v *Volume) Drain(ctx context.Context, progress func(done, total int)) error {
	var drain *reclaim.Drain
	placeAll := v.placeAll()
	err := v.update(func(tx *zonelog.Tx) (err error) {
		if err := placeAll(tx); err != nil {
			return err
		}
		drain, err = reclaim.BeginDrain(tx)
		return err
	})
	for worked := true; err == nil && worked; {
		if err := ctx.Err(); err != nil {
			return err
		}
		err = v.update(func(tx *zonelog.Tx) (err error) {
			worked, err = v.reclaimer.Drain(tx, drain)
			return err
		})
		progress(drain.Progress())
	}
	return err
}

// StartScrub begins to verify the metadata and all live data in the background, or goes on
// with a scrub that was paused. Blocks that are damaged become lost. With
// addChecksums it also rewrites the data that has none. Stats tells how far it is.
// A scrub goes on after a restart.
func (v *Volume) StartScrub(addChecksums bool) error {
	if addChecksums && !v.media.Checksums {
		return fmt.Errorf("this volume has no room for checksums. Copy the data to one that was formatted with them: %w", syscall.EINVAL)
	}
	return v.update(func(tx *zonelog.Tx) error { return v.scrubber.Start(tx, addChecksums) })
}

// StopScrub pauses a scrub. With forget set, the next one starts from the beginning.
func (v *Volume) StopScrub(forget bool) error {
	return v.update(func(tx *zonelog.Tx) error { return v.scrubber.Stop(tx, forget) })
}
