package stl

import (
	"time"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/staging"
)

const (
	// maxOwedSeconds is the cleaning that a write of 1 MiB pays for at the highest pressure.
	maxOwedSeconds = 0.3
	// slotWrites is the staged writes of a policy that places them one by one, each perhaps with a seek.
	slotWrites = 128
)

// view is what the turn shows to requests. It is guarded by table.mu.
type view struct {
	cache, table need
	clean        bool // something is above its watermark
	pressure     float64
	// The staging buffer never holds much more than a policy's cache has room for, so
	// that a flush does not wait for cleaning.
	stageBlocks, stageWrites int

	durable  uint64
	bypassed bool

	cleaningBand            int // or -1
	cleanedShare            float64
	cleaningCost            float64 // blocks copied for each that is freed
	openZones, freeZones    int
	retiredZones            int
	slack, unchecked, moved int64 // blocks
	compactions, merges     int64
	rewrites                int64
	scrubbing               bool
	scrubLeft               int64 // blocks
}

// publish ends a turn.
func (v *Volume) publish() {
	u, ring := v.upkeep, v.table.staged.Capacity()
	room := u.roomNeed()
	w := view{
		cache: u.cacheNeed(), table: u.mapNeed(), stageBlocks: ring, stageWrites: staging.MaxWrites,
		durable: v.commits.durable(), bypassed: v.commits.bypassed,
		freeZones: v.space.Zones.Spare(), retiredZones: v.space.Zones.Retired,
		slack: v.room.slack(), unchecked: v.ledger.unchecked, moved: v.mover.movedBlocks,
		compactions: v.compactor.done, merges: v.merger.done, rewrites: v.merger.rewrites,
		scrubbing: v.scrubber.running(), scrubLeft: v.scrubber.left,
	}
	w.clean = room.clean || w.cache.clean || w.table.clean || v.merger.busy()
	w.pressure = max(room.pressure, w.cache.pressure, w.table.pressure)
	w.cleaningBand, w.cleanedShare = v.merger.jobs.Progress(v.table.extents)
	if room.clean || v.room.headroom() < int64(2+placer.MaxStreamHeads)*v.room.zoneBlocks {
		w.cleaningCost = v.compactor.cost()
	}
	for head := placer.Bulk; head < placer.Heads; head++ {
		if v.heads.room(head) > 0 {
			w.openZones++
		}
	}
	if v.slots != nil && !v.slots.suspended() {
		load := v.slots.policy.Load()
		w.stageBlocks, w.stageWrites = min(ring, max(ring/8, (load.Capacity-load.Used)*3/4)), slotWrites
	}
	v.table.mu.Lock()
	began := w.scrubbing && !v.view.scrubbing
	v.view = w
	if !w.clean {
		v.debt = 0
	}
	v.table.mu.Unlock()
	if w.clean && !v.stepping || began {
		v.background.wake()
	}
	v.stepping = false
}

func (v *Volume) scrubbing() bool {
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	return v.view.scrubbing
}

// destageDue reports that the staging buffer is three quarters full. The caller has table.mu.
func (v *Volume) destageDue() bool {
	writes, blocks := v.table.staged.Held()
	return 4*writes > 3*v.view.stageWrites || 4*blocks > 3*v.view.stageBlocks
}

func (v *Volume) destageBatch() error {
	return v.destager.destageHalf(v.view.stageWrites, v.view.stageBlocks)
}

// throttle makes a write pay for cleaning, by the square of the pressure. The
// pressure settles where cleaning keeps up with writing, so writers are slowed
// by what each of them costs, and long before one has to wait for a whole zone.
func (v *Volume) throttle(blocks int) error {
	v.table.mu.RLock()
	p, cost := v.view.pressure, v.view.cleaningCost
	v.table.mu.RUnlock()
	if p == 0 {
		return nil
	}
	const mebibyteBlocks = 256
	owed := maxOwedSeconds * p * p * (1 + 3*float64(blocks)/mebibyteBlocks) / 4
	// A long write pays at most for half as much room again as it takes: each block is read and written.
	owed = min(owed, max(maxOwedSeconds, 1.5*float64(blocks)*cost*2*cleaner.BlockSeconds))
	if v.owe(owed) <= 0 {
		return nil
	}
	began := time.Now()
	defer func() { v.counts.throttled.Add(int64(time.Since(began))) }()
	return v.inTurn(func() error {
		for debt := v.owe(0); owed > 0 && debt > 0; {
			before := v.mover.spent
			if worked, err := v.upkeep.step(); !worked || err != nil {
				return err
			}
			paid := v.mover.spent - before
			owed, debt = owed-paid, v.owe(-paid)
		}
		return nil
	})
}

// owe changes the writers' debt, and returns it.
func (v *Volume) owe(seconds float64) float64 {
	v.table.mu.Lock()
	defer v.table.mu.Unlock()
	v.debt += seconds
	return v.debt
}
