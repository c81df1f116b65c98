package stl

import (
	"context"
	"fmt"
	"syscall"

	"stld/stl/internal/reclaim"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
)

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
	defer v.background.wake()
	for worked := true; err == nil && worked; {
		if err := ctx.Err(); err != nil {
			return err
		}
		worked, err = v.run(v.cleaning(schedule.Due, func(tx *zonelog.Tx) (bool, error) { return v.reclaimer.Drain(tx, drain) }))
		var done, total int
		v.cleaner.with(func() { done, total = drain.Progress() })
		progress(done, total)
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
	return v.steerScrub(func(tx *zonelog.Tx) error { return v.scrubber.Start(tx, addChecksums) })
}

// StopScrub pauses a scrub. With forget set, the next one starts from the beginning.
func (v *Volume) StopScrub(forget bool) error {
	return v.steerScrub(func(tx *zonelog.Tx) error { return v.scrubber.Stop(tx, forget) })
}

// steerScrub runs a change between two steps of the scrub.
func (v *Volume) steerScrub(change func(*zonelog.Tx) error) (err error) {
	v.scrubbing.with(func() { err = v.update(change) })
	return err
}
