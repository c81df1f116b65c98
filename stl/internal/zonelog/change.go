package zonelog

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
)

// spareChanges is the part of a record that is kept for what a commit itself may change.
const spareChanges = 4 * int(placer.Targets)

// changes is the account of what the map holds.
//
// A change is made once its data has been sent to the device. It goes into the
// staging buffer's list, for the next record, which Reserve keeps from overflowing.
type changes struct {
	unchecked int64  // live blocks that have no checksum
	slots     *slots // or nil
	copies    []*Copy
}

// Unchecked counts the live blocks that have no checksum.
func (tx *Tx) Unchecked() int64 { return tx.unchecked }

func (tx *Tx) maxChanges() int {
	if tx.tuning.MaxChanges > 0 {
		return tx.tuning.MaxChanges
	}
	return tx.media.OpsBytes/ondisk.MaxOpBytes - spareChanges
}

func (tx *Tx) changesLeft() int {
	return tx.maxChanges() - (len(tx.staged.Ops())+ondisk.MaxOpBytes-1)/ondisk.MaxOpBytes
}

// Reserve commits if the next record is nearly full, and returns how many extents may then be changed.
func (tx *Tx) Reserve() (extents int, err error) {
	const wanted = 4096
	if tx.changesLeft() < max(2, min(wanted, tx.maxChanges()/2)) {
		err = tx.Commit()
	}
	return tx.changesLeft() - 1, err // one is for a salt
}

// count enters an extent of the map in the accounts, or with a sign of -1 takes it out.
func (tx *Tx) count(e extent.Extent, sign int64) {
	tx.units.Parts(e, func(part extent.Extent, unit int) {
		plain := tx.Salt(unit) == 0
		if plain {
			tx.unchecked += sign * int64(part.Count)
		}
		if plain && tx.slots != nil && part.Place.Cached() {
			tx.slots.count(part, sign)
		}
	})
	if sign > 0 {
		tx.space.Add(e)
	} else {
		tx.space.Remove(e) // barrier: the record before any reuse
	}
}

// apply changes the place of blocks inside one band, none of which is there already.
func (tx *Tx) apply(e extent.Extent) {
	tx.mu.Lock()
	tx.extents.Set(e, func(old extent.Extent) { tx.count(old, -1) })
	tx.voidCopies(e) // barrier: a change before its block's relocation
	tx.mu.Unlock()
	tx.count(e, 1)
}

// set is apply for the next record.
func (tx *Tx) set(e extent.Extent) {
	tx.apply(e)
	tx.staged.SetOps(tx.staged.Ops().Set(e))
}

func (tx *Tx) note(number int, value uint32) {
	tx.mu.Lock()
	tx.extents.SetNote(number, value)
	tx.mu.Unlock()
	tx.staged.SetOps(tx.staged.Ops().SetNote(number, value))
}

// SetNote changes a note of the volume.
func (tx *Tx) SetNote(number int, value uint32) error {
	if _, err := tx.Reserve(); err != nil {
		return err
	}
	tx.note(number, value)
	return nil
}

// Trim makes blocks of one band read as zeros. None of them may be staged.
func (tx *Tx) Trim(start extent.Block, count int32) error {
	if _, err := tx.Reserve(); err != nil {
		return err
	}
	if tx.extents.Note(ondisk.NoteTrimmed) == 0 {
		tx.note(ondisk.NoteTrimmed, 1)
	}
	tx.set(extent.Extent{Start: start, Count: count, Place: extent.None})
	return nil
}

// Allot finds free space in the next record, and then in the unit that place picks.
func (tx *Tx) Allot(place func(*Tx) (placer.Target, int32, error)) (placer.Target, cleaner.Limit, error) {
	extents, err := tx.Reserve()
	if err != nil {
		return 0, cleaner.Limit{}, err
	}
	target, blocks, err := place(tx)
	return target, cleaner.Limit{Blocks: blocks, Extents: extents}, err
}
