package stl

import (
	"stld/stl/internal/placer"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/scrub"
	"stld/stl/internal/zonelog"
)

// view is the engine's state after the last update, for those who must not wait for the next.
type view struct {
	reclaim.Status
	durability zonelog.Durability

	openZones, freeZones, retiredZones int
	slack, unchecked, hits             int64 // blocks
	scrubbing                          bool
	scrubLeft                          int64 // blocks
}

func (v *Volume) seen() view {
	v.mu.RLock()
	defer v.mu.RUnlock()
	return v.view
}

// publish ends an update.
func (v *Volume) publish(tx *zonelog.Tx) {
	v.reclaimer.ExpectBurst(tx, v.schedule.Burst())
	zones := &tx.Space().Zones
	w := view{
		Status: v.reclaimer.Status(tx), durability: tx.Durability(), freeZones: zones.Spare(), retiredZones: zones.Retired,
		slack: tx.Slack(), unchecked: tx.Unchecked(), hits: v.destager.HitBlocks(), scrubLeft: v.scrubber.Left(),
	}
	w.scrubbing, _ = scrub.State(tx.Map())
	for target := placer.Bulk; target < placer.Targets; target++ {
		if tx.Free(target) > 0 {
			w.openZones++
		}
	}
	v.mu.Lock()
	before := v.view
	v.view = w
	v.mu.Unlock()
	if before.Due && !w.Due {
		v.debt.forgive()
		v.smallDebt.forgive()
	}
	if w.durability.Wraps != before.durability.Wraps {
		v.background.wrapped()
	}
}

// wakeIfNeeded tells the background of work that a request has left.
func (v *Volume) wakeIfNeeded() {
	if w := v.seen(); w.Due || w.Ahead || w.scrubbing {
		v.background.wake()
	}
}
