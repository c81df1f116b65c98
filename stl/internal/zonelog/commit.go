package zonelog

import (
	"fmt"

	"stld/internal/ondisk"
	"stld/metadata"
)

// commits is the commit path.
//
// Invariants:
//   - Every write below max(settled, carried) is durable: those below settled
//     where the map puts them, the rest as data inside the journal's records.
//   - The map is the last record's map plus the staging buffer's changes, and the
//     data of each of those has been sent to its device, but for the ends of
//     blocks that an open zone holds back.
//   - A slot or a unit that those changes free stays pending: the durable map
//     still points to it.
//
// A commit:
//  1. sends what the open zones hold back;
//  2. flushes the devices, and makes sure that no write pointer has gone back;
//  3. writes one record and flushes it;
//  4. wraps the journal if its half is full;
//  5. frees what was pending. A read that still uses some of it has that pinned.
//
// A flush of a few writes need not destage them. Its record carries their data,
// so it costs one sequential write, and they stay staged until a batch is due.
// If nothing was destaged, trimmed or written directly since the last commit, that
// record leaves the changes out, refers to nothing, and needs no flush before it.
type commits struct {
	settled, carried uint64
	bypassed         bool // the changes hold a trim or a direct write
	writes           []ondisk.Write
	records, wraps   int64
}

// Durability says how far the journal is.
type Durability struct {
	// Writes is the number of the first staged write that may not be durable.
	Writes uint64
	// Bypassed says that a trim, or a write that was never staged, is not durable.
	Bypassed       bool
	Records, Wraps int64
}

// Covers reports whether a flush of the writes below head has nothing to do.
func (d Durability) Covers(head uint64) bool { return d.Writes >= head && !d.Bypassed }

// Durability is as of now.
func (tx *Tx) Durability() Durability {
	return Durability{Writes: max(tx.settled, tx.carried), Bypassed: tx.bypassed, Records: tx.records, Wraps: tx.wraps}
}

// Mark names the last record.
func (tx *Tx) Mark() metadata.Mark { return tx.journal.Mark() }

// Uncommitted reports whether the map differs from the last record's.
func (tx *Tx) Uncommitted() bool { return len(tx.staged.Ops()) > 0 || tx.settled != tx.staged.Tail() }

// Bypassed says that a client has changed the map past the staging buffer, so that the next Flush must commit.
func (tx *Tx) Bypassed() { tx.bypassed = tx.bypassed || tx.Uncommitted() }

// CanCarry reports whether the journal can take the writes below head as they are.
func (tx *Tx) CanCarry(head uint64) bool {
	s, tail := tx.staged, tx.staged.Tail()
	return s.BlocksBetween(max(tail, tx.carried), head) <= tx.journal.Room() && s.BlocksBetween(tail, head) <= tx.media.CarryBlocks
}

// Flush makes the writes below head durable, and all that bypassed them. CanCarry must hold.
func (tx *Tx) Flush(head uint64) error {
	if tx.bypassed || tx.settled != tx.staged.Tail() {
		return tx.commitCarrying(head)
	}
	return tx.record(ondisk.Commit{Settled: tx.settled}, head)
}

// Sync empties the zoned device's cache, and makes nothing durable for a client.
func (tx *Tx) Sync() error {
	if err := tx.media.Zoned.Flush(); err != nil {
		return fmt.Errorf("%w of %s failed: %w", ondisk.ErrFlush, tx.media.ZonedName, err)
	}
	return nil
}

// Commit makes the map durable.
func (tx *Tx) Commit() error {
	if !tx.Uncommitted() {
		tx.settle()
		return nil
	}
	return tx.commitCarrying(0)
}

// commitCarrying commits, with the staged writes below upto in the record.
func (tx *Tx) commitCarrying(upto uint64) error {
	if err := tx.PadAll(); err != nil { // barrier: whole blocks before their record
		return err
	}
	clear(tx.announced[:])
	if err := tx.record(ondisk.Commit{Ops: tx.staged.Ops(), Digest: tx.extents.Digest(), Settled: tx.staged.Tail()}, upto); err != nil {
		return err
	}
	tx.staged.SetOps(tx.staged.Ops()[:0])
	tx.bypassed = false
	if tx.journal.Full() {
		if err := tx.journal.Wrap(ondisk.Extents{Map: tx.extents}, tx.unsettled()); err != nil {
			return err
		}
		tx.wraps++
	}
	tx.settle()
	return nil
}

// record appends a record that also carries the staged writes below upto.
func (tx *Tx) record(next ondisk.Commit, upto uint64) error {
	next.FirstWrite, next.Flushed = max(tx.staged.Tail(), tx.carried), tx.io.Verify
	tx.writes = tx.staged.Carry(tx.writes[:0], next.FirstWrite, upto)
	next.Writes = tx.writes
	if err := tx.journal.Commit(next); err != nil {
		return err
	}
	tx.records++
	tx.settled, tx.carried = next.Settled, max(tx.carried, upto)
	tx.staged.Recorded(tx.journal.Mark())
	return nil
}

// settle frees what the changes up to the last commit left unused.
func (tx *Tx) settle() {
	if !tx.space.Unsettled() && (tx.slots == nil || tx.slots.Pending() == 0) {
		return
	}
	tx.space.Settle()
	if tx.slots != nil {
		tx.slots.settle()
	}
}

// unsettled returns the writes that only the journal holds durably.
func (tx *Tx) unsettled() []ondisk.Write {
	tx.writes = tx.staged.Carry(tx.writes[:0], tx.staged.Tail(), tx.carried)
	return tx.writes
}

// InspectMetadata reads one of ondisk.InspectSteps parts of the metadata, and names the damage that it finds, or returns "".
func (tx *Tx) InspectMetadata(part int) string { return tx.journal.Inspect(part) }

// Inspector returns a look at a part of the metadata that needs no Tx. A commit beside it may make that seem damaged.
func (tx *Tx) Inspector(part int) (suspect func() bool) {
	journal := *tx.journal // Inspect only reads the disk
	return func() bool { return journal.Inspect(part) != "" }
}

// Renew writes all metadata anew.
func (tx *Tx) Renew() error {
	if err := tx.Commit(); err != nil {
		return err
	}
	tx.wraps++
	return tx.journal.Renew(ondisk.Extents{Map: tx.extents}, tx.unsettled())
}

// Seal ends a run. Its record also keeps the one before it from passing for a torn tail.
func (tx *Tx) Seal() error {
	if err := tx.Commit(); err != nil {
		return err
	}
	if err := tx.journal.Commit(ondisk.Commit{Settled: tx.settled, Sealed: true}); err != nil {
		return err
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.sealed = true
	return nil
}
