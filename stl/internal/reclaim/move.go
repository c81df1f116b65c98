package reclaim

import (
	"errors"

	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// move is a run of cleaning that is under way: up to 32 MiB that are read, and then written.
type move struct {
	// place finds free space for its next piece. With zonelog.NoFreeSpace the move is dropped, and planned again later.
	place func(*zonelog.Tx) (placer.Target, int32, error)
	// ended is called once all of it has been written, or is void.
	ended func(*zonelog.Tx) error
}

// Goal begins some cleaning, and reports whether there was any to do.
type Goal func(*zonelog.Tx) (bool, error)

// Reading reports whether Read comes next, and not Step.
func (r *Reclaimer) Reading() bool {
	return r.scanning != nil || r.gather.Reading() || r.copy.Reading()
}

// Read does a piece of what needs no lock: a pass over the map, or reading. It has up to width commands in flight.
func (r *Reclaimer) Read(width int) error {
	var seconds float64
	var err error
	switch {
	case r.scanning != nil:
		if seconds = cleaner.PieceSeconds; r.scanning.Scan(r.log.ViewMap) {
			r.scanning = nil
		}
	case r.gather.Reading():
		seconds, err = r.gather.Read(width)
	default:
		seconds, err = r.copy.Read(width)
	}
	r.spent += seconds
	return err
}

// Spent is the time that a disk would have needed for all cleaning so far. It is for the one who takes the steps.
func (r *Reclaimer) Spent() float64 { return r.spent }

// Busy reports whether a run is under way. It is for the one who takes the steps.
func (r *Reclaimer) Busy() bool { return r.move != nil || r.Reading() }

// Step writes a piece of the run that is under way, or else lets goal begin one. It reports whether there was anything to do.
// Having nowhere to copy to is an error only for one who waits: a trim may yet free a zone.
func (r *Reclaimer) Step(tx *zonelog.Tx, goal Goal) (worked bool, err error) {
	moving := r.move != nil
	if moving {
		worked, err = true, r.goOn(tx)
	} else {
		r.early, r.awaited = false, false
		worked, err = goal(tx)
	}
	if errors.Is(err, zonelog.ErrNoSpare) && !r.awaited {
		r.move = nil
		tx.End(r.copy)
		return moving, nil
	}
	return worked, err
}

func (r *Reclaimer) goOn(tx *zonelog.Tx) error {
	if _, err := tx.GiveUp(r.copy); err != nil || r.copy.Reading() {
		return err
	}
	if !r.copy.Done() {
		err := r.relocate(tx)
		if errors.Is(err, zonelog.NoFreeSpace) {
			r.move = nil
			tx.End(r.copy)
			return r.freeSpace(tx)
		}
		if err != nil || !r.copy.Done() {
			return err
		}
	}
	ended := r.move.ended
	r.move = nil
	tx.End(r.copy)
	return ended(tx)
}

func (r *Reclaimer) relocate(tx *zonelog.Tx) error {
	target, limit, err := tx.Allot(r.move.place)
	if err != nil {
		return err
	}
	blocks, err := tx.Relocate(r.copy, target, limit)
	r.movedBlocks += int64(blocks)
	r.spent += float64(blocks) * cleaner.BlockSeconds
	return err
}

// begin starts a move of the extents that next gives. If there is no free space for any, it works on that.
func (r *Reclaimer) begin(tx *zonelog.Tx, m move, next func(cleaner.Limit) []extent.Extent) error {
	_, limit, err := tx.Allot(m.place)
	if errors.Is(err, zonelog.NoFreeSpace) {
		return r.freeSpace(tx)
	}
	if err != nil {
		return err
	}
	limit.Blocks = min(limit.Blocks, r.tuning.StepBlocks)
	tx.Begin(r.copy, next(limit), r.gather)
	r.move = &m
	r.spent += cleaner.SeekSeconds // to write
	return nil
}

// plan starts a sweep, and reports whether Read must finish its pass over the map before it can be used.
func (r *Reclaimer) plan(tx *zonelog.Tx, sweep *cleaner.Sweep, units []int) bool {
	if sweep.Plan(tx.Map(), tx.Units(), units, r.tuning.ScanExtents) {
		return false
	}
	r.scanning = sweep
	return true
}
