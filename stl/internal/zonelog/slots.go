package zonelog

import (
	"errors"
	"fmt"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/space"
)

// SlotWatcher is told of each change of the cache's slots; for one block, in this order.
type SlotWatcher interface {
	Left(extent.Extent)
	Entered(extent.Extent)
}

// slots is the cache when it is written a block at a time, and not appended to. Such slots have no checksums.
type slots struct {
	*space.Slots
	watcher SlotWatcher
	retired []extent.Extent
	// unsalted has the segments that had checksums. Each change repeats that they no longer do, so that it outlives a damaged record.
	unsalted map[int]bool
}

// UseSlots allows Store, and keeps account in free, which the caller must fill with what the cache holds.
func (tx *Tx) UseSlots(free *space.Slots, watcher SlotWatcher) {
	tx.slots = &slots{Slots: free, watcher: watcher, unsalted: map[int]bool{}}
	for segment := tx.units.FirstSegment(); segment < tx.units.Count(); segment++ {
		if tx.space.Retired(segment) {
			tx.retireSlots(segment)
		}
	}
}

func (s *slots) count(e extent.Extent, sign int64) {
	if sign < 0 {
		s.watcher.Left(e)
		s.Free(e) // barrier: the record before a slot's reuse
		return
	}
	s.Take(e)
	s.watcher.Entered(e)
}

// retireSlots keeps the slots of a segment busy for good.
func (tx *Tx) retireSlots(segment int) {
	all := extent.Extent{Count: tx.units.Sectors(segment), Place: tx.units.Place(segment)}
	tx.slots.retired = append(tx.slots.retired, all)
	tx.slots.Take(all)
}

func (s *slots) settle() {
	s.Settle()
	for _, all := range s.retired {
		s.Take(all)
	}
}

// claim makes sure that dest's slots may be written.
func (tx *Tx) claim(dest extent.Extent) error {
	if tx.slots.AnyPending(dest) {
		if err := tx.Commit(); err != nil {
			return err
		}
	}
	for at := dest.Start; at < dest.End() && tx.slots.AnyBusy(dest); {
		have := tx.extents.At(at, dest.End())
		if want := dest.Clip(at, have.End()); have != want && tx.slots.AnyBusy(want) {
			return fmt.Errorf("the policy chose slot %d, which holds another block: a bug in stld", want.Place)
		}
		at = have.End()
	}
	tx.units.Parts(dest, func(_ extent.Extent, segment int) {
		if tx.Salt(segment) != 0 { // an earlier run's blocks, which do not line up with the slots
			tx.awaitReads(segment)
		}
	})
	tx.pins.await(spanOf(dest)) // barrier: the reads before a slot is written
	return nil
}

// Store writes data to slots, each of which holds that block already or none. A block that is
// overwritten in place must be staged. It returns false if the slots have gone bad.
func (tx *Tx) Store(dest extent.Extent, data []byte) (bool, error) {
	bad := false
	tx.units.Parts(dest, func(_ extent.Extent, segment int) { bad = bad || tx.space.Retired(segment) })
	if bad {
		return false, nil
	}
	if err := tx.claim(dest); err != nil {
		return false, err
	}
	tx.mu.Lock()
	tx.voidCopies(dest) // barrier: an overwrite in place before its block's relocation
	tx.mu.Unlock()
	if cause := tx.io.WriteSlots(data, dest.Place); cause != nil {
		var err error
		tx.units.Parts(dest, func(_ extent.Extent, segment int) {
			err = errors.Join(err, tx.retire(segment, cause))
			tx.retireSlots(segment)
		})
		return false, err
	}
	tx.failures = 0
	for at := dest.Start; at < dest.End(); {
		have := tx.extents.At(at, dest.End())
		want := dest.Clip(at, have.End())
		if have != want {
			want = tx.widen(want, dest)
			if err := tx.enter(want); err != nil {
				return false, err
			}
		}
		at = want.End()
	}
	return true, nil
}

// widen lengthens a part of dest over all that follows it and is not in place yet.
func (tx *Tx) widen(part, dest extent.Extent) extent.Extent {
	for part.End() < dest.End() {
		have := tx.extents.At(part.End(), dest.End())
		if have == dest.Clip(have.Start, have.End()) {
			break
		}
		part.Count += have.Count
	}
	return part
}

// enter puts slots in the map.
func (tx *Tx) enter(e extent.Extent) error {
	for rest := e; rest.Count > 0; {
		if _, err := tx.Reserve(); err != nil {
			return err
		}
		part, segment := tx.units.Cut(rest)
		if tx.Salt(segment) != 0 || tx.slots.unsalted[segment] {
			tx.slots.unsalted[segment] = true
			tx.note(ondisk.SaltNote(segment), 0)
		}
		tx.set(part)
		rest = rest.Skip(part.Count)
	}
	return nil
}

// Unused reports whether the segments under some slots hold nothing.
func (tx *Tx) Unused(slots extent.Extent) bool {
	unused := true
	tx.units.Parts(slots, func(_ extent.Extent, segment int) { unused = unused && tx.space.Live(segment) == 0 })
	return unused
}
