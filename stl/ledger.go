package stl

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
)

// spareOps is the room in a record that is kept for what a commit itself may change.
const spareOps = 4 * int(placer.Heads)

// ledger changes the map, and all that follows from it. It belongs to the turn.
//
// A change is made once its data has been sent to the device. It goes into the
// staging buffer's list, for the next record, and the caller must have made room there.
type ledger struct {
	table *table
	space *space.Space
	// slots is nil unless a paper's policy places the blocks of the cache.
	slots  *slotCache
	gather *gather
	// maxOps bounds the changes between two commits.
	maxOps    int
	unchecked int64 // live blocks that have no checksum
}

// room is how many more changes may be made before a commit.
func (l *ledger) room() int {
	return l.maxOps - (len(l.table.staged.Ops())+ondisk.MaxOpBytes-1)/ondisk.MaxOpBytes
}

// count enters an extent of the map in the accounts, or with a sign of -1 takes it out.
func (l *ledger) count(e extent.Extent, sign int64) {
	l.table.units.Parts(e, func(part extent.Extent, unit int) {
		plain := l.table.salt(unit) == 0
		if plain {
			l.unchecked += sign * int64(part.Count)
		}
		if plain && l.slots != nil && part.Place.Cached() {
			l.slots.count(part, sign)
		}
	})
	if sign > 0 {
		l.space.Add(e)
	} else {
		l.space.Remove(e) // barrier: the record before any reuse
	}
}

// set changes the place of blocks inside one band, none of which is there already.
func (l *ledger) set(e extent.Extent) {
	t := l.table
	t.mu.Lock()
	t.extents.Set(e, func(old extent.Extent) { l.count(old, -1) })
	t.mu.Unlock()
	l.count(e, 1)
	l.gather.forget(e)
	t.staged.SetOps(t.staged.Ops().Set(e))
}

// note changes a note of the map.
func (l *ledger) note(number int, value uint32) {
	t := l.table
	t.mu.Lock()
	t.extents.SetNote(number, value)
	t.mu.Unlock()
	t.staged.SetOps(t.staged.Ops().SetNote(number, value))
}

// unsettled reports whether anything waits for a commit before it can be used again.
func (l *ledger) unsettled() bool {
	return l.space.Unsettled() || l.slots != nil && l.slots.slots.Pending() > 0
}

// settle frees what the changes up to the last commit left unused.
func (l *ledger) settle() {
	if !l.unsettled() {
		return
	}
	l.table.awaitReaders() // barrier: the reads before any reuse
	l.space.Settle()
	if l.slots != nil {
		l.slots.settle()
	}
}
