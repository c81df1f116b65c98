package zonelog

import (
	"errors"
	"fmt"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/zbd"
)

// maxFailures is how many units in a row may refuse writes for all of retry.Patience before the log fails.
const maxFailures = 3

// ErrNoSpare says that cleaning has nowhere left to copy to.
var ErrNoSpare = errors.New("too many zones have gone bad, and none is spare. Copy the data to another disk")

// openUnits are the zones, and the segment of the cache, that are being filled: at most one for each
// target. A unit that cannot be written is retired, and its target is left without one.
type openUnits struct {
	cursors [placer.Targets]*blockio.Cursor
	// announced says that the next record has the unit's salt. Each record repeats it, so that it outlives a damaged one.
	announced [placer.Targets]bool
	ends      [placer.Targets]extent.Block // of the last run
	// Units are taken one after the other round the disk, so that the open ones lie near each other.
	nextZone, nextSegment, nextReset int
	failures                         int
	// stuck has the zones that took no more writes part of the way through, and have not been filled since.
	stuck    map[int]bool
	appended []extent.Extent
}

// Free is how many blocks a target takes before it needs another unit.
func (tx *Tx) Free(target placer.Target) int32 {
	if c := tx.cursors[target]; c != nil {
		return c.Free()
	}
	return 0
}

// LastEnd is the block after the last one that a target took.
func (tx *Tx) LastEnd(target placer.Target) extent.Block { return tx.ends[target] }

// emptiest returns the target whose zone has the most free space.
func (tx *Tx) emptiest(from placer.Target) placer.Target {
	best := from
	for target := from; target < placer.Targets; target++ {
		if tx.Free(target) > tx.Free(best) {
			best = target
		}
	}
	return best
}

// take gives a target that has no unit a free one. If that cannot be emptied, the target still has none.
func (tx *Tx) take(target placer.Target) error {
	pool, next := &tx.space.Zones, &tx.nextZone
	if target == placer.Small {
		pool, next = &tx.space.Segments, &tx.nextSegment
	}
	*next = tx.space.Take(pool, *next, func(unit int) bool { return tx.pins.pinned(tx.unitSpan(unit)) })
	tx.awaitReads(*next) // barrier: the reads before any reuse
	salt := uint32(0)
	if tx.media.Checksums {
		salt = max(1, uint32(tx.journal.Mark().Seq)) // a unit is opened again only after another record
	}
	c, err := tx.io.Begin(int(target), *next, salt)
	if err != nil {
		return tx.retire(*next, err)
	}
	tx.cursors[target], tx.announced[target] = c, false
	return nil
}

// awaitReads waits for the reads of a free unit. One of the overflow area may also be read as the cache slots that it was.
func (tx *Tx) awaitReads(unit int) {
	tx.pins.await(tx.unitSpan(unit))
	if !tx.units.IsZone(unit) {
		tx.pins.await(spanOf(extent.Extent{Count: tx.units.Sectors(unit), Place: extent.Place(tx.units.Slot(unit))}))
	}
}

// Append writes runs, each inside one band. The target must have free space for them, and
// Reserve must have allowed as many extents. If it returns false, nothing has changed place.
func (tx *Tx) Append(target placer.Target, runs []blockio.Run) (bool, error) {
	if len(runs) == 0 {
		return true, nil
	}
	c, m := tx.cursors[target], tx.extents
	place := tx.io.Place(c)
	if err := tx.io.Append(c, runs); err != nil {
		return false, tx.abandon(target, err)
	}
	tx.failures = 0
	if !tx.announced[target] {
		tx.note(ondisk.SaltNote(c.Unit), c.Salt)
		tx.announced[target] = true
	}
	tx.appended = tx.appended[:0]
	for _, run := range runs {
		e := extent.Extent{Start: run.Start, Count: run.Count(), Place: place}
		if e.Start == m.Start(m.Band(e.Start)) {
			tx.appended = append(tx.appended, e)
		} else {
			tx.appended = extent.Join(tx.appended, e)
		}
		place, tx.ends[target] = e.EndPlace(), e.End()
	}
	for _, e := range tx.appended {
		tx.set(e)
	}
	if c.Free() == 0 {
		delete(tx.stuck, c.Unit)
		tx.end(target)
	}
	return true, nil
}

func (tx *Tx) end(target placer.Target) {
	c := tx.cursors[target]
	tx.io.End(c)
	tx.space.Close(c.Unit)
	tx.cursors[target] = nil
}

// Close gives up a target's unit, however much free space it has left.
func (tx *Tx) Close(target placer.Target) error {
	if err := tx.pad(target); err != nil {
		return err
	}
	if tx.cursors[target] != nil {
		tx.end(target)
	}
	return nil
}

func (tx *Tx) pad(target placer.Target) error {
	c := tx.cursors[target]
	if c == nil {
		return nil
	}
	if err := tx.io.Pad(c); err != nil {
		return tx.abandon(target, err)
	}
	if c.Free() == 0 {
		tx.end(target)
	}
	return nil
}

// PadAll sends the ends of blocks that are held back.
func (tx *Tx) PadAll() error {
	for retired := -1; retired != tx.space.Zones.Retired; { // a failure sends a block to another target
		retired = tx.space.Zones.Retired
		for target := range placer.Targets {
			if err := tx.pad(target); err != nil {
				return err
			}
		}
	}
	return nil
}

// ResetZone empties a free zone that still holds data, and reports whether there was one.
func (tx *Tx) ResetZone() (bool, error) {
	for _, first := range [...]int{tx.nextReset, 0} {
		for zone := range tx.space.FreeZones(first) {
			if !tx.io.NeedsReset(zone) || tx.pins.pinned(tx.unitSpan(zone)) { // barrier: the reads before a reset
				continue
			}
			tx.nextReset = zone
			if err := tx.io.Reset(zone); err != nil {
				return true, tx.retire(zone, err)
			}
			return true, nil
		}
	}
	return false, nil
}

// retire takes a unit out of use after a failed command, or returns the error if the log cannot go on.
func (tx *Tx) retire(unit int, cause error) error {
	if errors.Is(cause, retry.ErrDropped) {
		_ = tx.io.Verify() // so that reads of what is missing fail
		return cause
	}
	if errors.Is(cause, zbd.ErrGone) || errors.Is(cause, ondisk.ErrFlush) {
		return cause
	}
	if !errors.Is(cause, retry.ErrZoneFailed) {
		tx.failures++
	}
	zone := tx.units.IsZone(unit)
	switch {
	case tx.failures < maxFailures:
	case zone:
		return fmt.Errorf("%d zones in a row took no write, the last with: %w", tx.failures, cause)
	default:
		return fmt.Errorf("a write to the cache failed in %d places in a row, the last with: %w", tx.failures, cause)
	}
	tx.space.Retire(unit)
	if zone {
		tx.logger.Warn().Err(cause).Int("zone", unit).Msg("a zone could not be written, and is retired")
	} else {
		tx.logger.Warn().Err(cause).Int("slot", tx.units.Slot(unit)).Msg("a part of the cache could not be written, and is retired")
	}
	return nil
}

// abandon handles a failed write, and saves the block that the target was holding back.
func (tx *Tx) abandon(target placer.Target, cause error) error {
	c := tx.cursors[target]
	if errors.Is(cause, retry.ErrStuck) && !tx.stuck[c.Unit] { // its next reset shows whether it is sound
		tx.stuck[c.Unit] = true
		tx.space.Close(c.Unit)
		tx.logger.Warn().Err(cause).Int("zone", c.Unit).Msg("a zone is closed early, and will be used again once it has been cleaned")
	} else if err := tx.retire(c.Unit, cause); err != nil {
		return err
	}
	held, data := tx.io.Abandon(c)
	tx.cursors[target] = nil
	for data != nil && tx.extents.At(held.Start, held.End()) == held {
		other, err := tx.anywhere()
		if err != nil {
			return errors.New(err.Error()) // unlike a compaction, this cannot be put off
		}
		if _, err := tx.Append(other, []blockio.Run{{Start: held.Start, Data: data}}); err != nil {
			return err
		}
	}
	if data != nil {
		tx.io.Saved(c)
	}
	return nil
}

// anywhere returns a target that has free space, whatever that takes but a commit.
func (tx *Tx) anywhere() (placer.Target, error) {
	for {
		var err error
		switch target := tx.emptiest(placer.Bulk); {
		case tx.Free(placer.Moved) > 0:
			return placer.Moved, nil
		case tx.space.Zones.Free > 0:
			err = tx.take(placer.Moved)
		case tx.Free(target) > 0:
			return target, nil
		case tx.Free(placer.Small) > 0:
			return placer.Small, nil
		case tx.space.Segments.Free > 0:
			err = tx.take(placer.Small)
		default:
			err = ErrNoSpare
		}
		if err != nil {
			return 0, err
		}
	}
}
