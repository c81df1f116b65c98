package stl

import (
	"math"
	"sync"
	"time"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/schedule"
)

// throttle makes a write pay for cleaning, by the square of the pressure. The
// pressure settles where cleaning keeps up with writing, so writers are slowed
// by what each of them costs, and long before one has to wait for a whole zone.
func (v *Volume) throttle(blocks int) error {
	v.mu.RLock()
	p, other, cost := v.view.Pressure, max(v.view.Cache.Pressure, v.view.Map.Pressure), v.view.Cost
	v.mu.RUnlock()
	if p == 0 {
		return nil
	}
	const mebibyteBlocks = 256
	usual := v.tuning.MaxOwedSeconds * (1 + 3*float64(blocks)/mebibyteBlocks) / 4
	// A long write pays at most for half as much space again as it takes: each block is read and written.
	// Where that is more than usual, it must pay more, or cleaning would fall behind until one write waits for whole zones.
	ample := 1.5 * float64(blocks) * cost * 2 * cleaner.BlockSeconds
	more := min(max(usual, ample), v.tuning.CostlyFactor*usual) - usual
	owed := usual*p*p + more*math.Pow(p, 8) // only at the last, since each zone that is kept empty makes cleaning dearer
	// The pressure on the zones leaps whenever one is opened, which is no reason to stall a short write.
	least := v.tuning.MaxOwedSeconds
	if p > other {
		least = v.tuning.StepSeconds
	}
	owed = min(owed, max(least, ample))
	small := blocks < v.tuning.SmallBlocks
	if small && v.smallDebt.add(owed) < v.tuning.SmallDebtSeconds || !small && v.debt.add(owed) <= 0 {
		return nil
	}
	began := time.Now()
	defer func() { v.counts.throttled.Add(int64(time.Since(began))) }()
	defer v.background.wake()
	for owed > 0 {
		o, err := v.await(v.cleaning(schedule.Owed, v.reclaimer.Due))
		if !o.worked || err != nil {
			return err
		}
		if owed -= o.seconds; !small && v.debt.add(-o.seconds) <= 0 {
			break
		}
	}
	return nil
}

// debt is seconds of cleaning that writers owe. What one has paid beyond that counts for the next, up to a piece or two.
type debt struct {
	mu      sync.Mutex
	seconds float64
}

func (d *debt) add(seconds float64) float64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.seconds = max(d.seconds+seconds, -4*cleaner.PieceSeconds)
	return d.seconds
}

func (d *debt) forgive() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.seconds = 0
}
