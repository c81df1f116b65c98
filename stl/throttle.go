package stl

import (
	"time"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/zonelog"
)

// throttle makes a write pay for cleaning, by the square of the pressure. The
// pressure settles where cleaning keeps up with writing, so writers are slowed
// by what each of them costs, and long before one has to wait for a whole zone.
func (v *Volume) throttle(blocks int) error {
	w := v.seen()
	p, cost := w.Pressure, w.Cost
	if p == 0 {
		return nil
	}
	const mebibyteBlocks = 256
	owed := v.tuning.MaxOwedSeconds * p * p * (1 + 3*float64(blocks)/mebibyteBlocks) / 4
	// A long write pays at most for half as much space again as it takes: each block is read and written.
	owed = min(owed, max(v.tuning.MaxOwedSeconds, 1.5*float64(blocks)*cost*2*cleaner.BlockSeconds))
	if v.owe(owed) <= 0 {
		return nil
	}
	began := time.Now()
	defer func() { v.counts.throttled.Add(int64(time.Since(began))) }()
	return v.update(func(tx *zonelog.Tx) error {
		for debt := v.owe(0); owed > 0 && debt > 0; {
			before := v.mover.Spent
			if worked, err := v.reclaimer.Due(tx); !worked || err != nil {
				return err
			}
			paid := v.mover.Spent - before
			owed, debt = owed-paid, v.owe(-paid)
		}
		return nil
	})
}

// owe changes the writers' debt, and returns it.
func (v *Volume) owe(seconds float64) float64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.debt += seconds
	return v.debt
}
