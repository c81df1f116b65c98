package stl

import (
	"sync/atomic"

	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/staging"
)

// committer is the commit path. It belongs to the turn.
//
// Invariants:
//   - Every write below max(settled, carried) is durable: those below settled
//     where the map puts them, the rest as data inside the journal's records.
//   - The map is the last record's map plus the staging buffer's changes, and the
//     data of each of those has been sent to its device, but for the ends of
//     blocks that a head holds back.
//   - A slot or a unit that those changes free stays pending: the durable map
//     still points to it.
//
// A commit:
//  1. sends what the heads hold back;
//  2. flushes the devices, and makes sure that no write pointer has gone back;
//  3. writes one record and flushes it;
//  4. wraps the journal if its half is full;
//  5. waits for the reads that saw the old map, and frees what was pending.
//
// A flush of a few writes need not destage them. Its record carries their data,
// so it costs one sequential write, and they stay staged until a batch is due.
// If nothing was destaged, trimmed or written directly since the last commit, that
// record leaves the changes out, refers to nothing, and needs no flush before it.
type committer struct {
	journal *ondisk.Journal
	staged  *staging.Buffer
	ledger  *ledger
	heads   *heads
	io      *blockio.IO
	// wrapped is called after each wrap of the journal.
	wrapped     func()
	carryBlocks int

	settled, carried uint64
	bypassed         bool // the changes hold a trim or a direct write
	writes           []ondisk.Write
	records          atomic.Int64
}

func (c *committer) durable() uint64 { return max(c.settled, c.carried) }

// due reports whether the map differs from the last record's.
func (c *committer) due() bool { return len(c.staged.Ops()) > 0 || c.settled != c.staged.Tail() }

// canCarry reports whether the journal can take the writes below head as they are.
func (c *committer) canCarry(head uint64) bool {
	tail := c.staged.Tail()
	return c.staged.BlocksBetween(max(tail, c.carried), head) <= c.journal.Room() && c.staged.BlocksBetween(tail, head) <= c.carryBlocks
}

// flush makes the writes below head durable. Those that are still staged must be few enough to carry.
func (c *committer) flush(head uint64) error {
	if c.bypassed || c.settled != c.staged.Tail() {
		return c.commitCarrying(head)
	}
	return c.record(ondisk.Commit{Settled: c.settled}, head)
}

// commit makes the map durable.
func (c *committer) commit() error {
	if !c.due() {
		c.ledger.settle()
		return nil
	}
	return c.commitCarrying(0)
}

// commitCarrying commits, with the staged writes below upto in the record.
func (c *committer) commitCarrying(upto uint64) error {
	if err := c.heads.padAll(); err != nil { // barrier: whole blocks before their record
		return err
	}
	extents := c.ledger.table.extents
	if err := c.record(ondisk.Commit{Ops: c.staged.Ops(), Digest: extents.Digest(), Settled: c.staged.Tail()}, upto); err != nil {
		return err
	}
	c.staged.SetOps(c.staged.Ops()[:0])
	c.bypassed = false
	if c.journal.Full() {
		if err := c.journal.Wrap(ondisk.Extents{Map: extents}, c.unsettled()); err != nil {
			return err
		}
		c.wrapped()
	}
	c.ledger.settle()
	return nil
}

// record appends a record that also carries the staged writes below upto.
func (c *committer) record(next ondisk.Commit, upto uint64) error {
	next.FirstWrite, next.Flushed = max(c.staged.Tail(), c.carried), c.io.Verify
	c.writes = c.staged.Carry(c.writes[:0], next.FirstWrite, upto)
	next.Writes = c.writes
	if err := c.journal.Commit(next); err != nil {
		return err
	}
	c.records.Add(1)
	c.settled, c.carried = next.Settled, max(c.carried, upto)
	c.staged.Recorded(c.journal.Mark())
	return nil
}

// unsettled returns the writes that only the journal holds durably.
func (c *committer) unsettled() []ondisk.Write {
	c.writes = c.staged.Carry(c.writes[:0], c.staged.Tail(), c.carried)
	return c.writes
}

// reserve makes room in the ledger for a few changes at least, and returns for how many extents.
func (c *committer) reserve() (extents int, err error) {
	const wanted = 4096
	if c.ledger.room() < max(2, min(wanted, c.ledger.maxOps/2)) {
		err = c.commit()
	}
	return c.ledger.room() - 1, err // one is for a salt
}

// renew writes all metadata anew.
func (c *committer) renew() error {
	if err := c.commit(); err != nil {
		return err
	}
	defer c.wrapped()
	return c.journal.Renew(ondisk.Extents{Map: c.ledger.table.extents}, c.unsettled())
}

// seal ends a run. Its record also keeps the one before it from passing for a torn tail.
func (c *committer) seal() error {
	if err := c.commit(); err != nil {
		return err
	}
	return c.journal.Commit(ondisk.Commit{Settled: c.settled, Sealed: true})
}
