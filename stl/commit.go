package stl

import (
	"stld/metadata"
	"stld/recovery"
)

// committer is the commit path. It belongs to the turn.
//
// Invariants:
//   - Every write below max(settled, carried) is durable: those below settled
//     where the map puts them, the rest as data inside the journal's records.
//   - The map is the last record's map plus staging.ops, and the data of each of
//     those changes has been sent to its device, or is in the destager's queue.
//   - A slot or a zone that those changes free stays in limbo: the durable map
//     still points to it.
//
// A commit:
//  1. sends the queue;
//  2. flushes the devices, writes one record and flushes it (Journal.Commit);
//  3. wraps the journal if its half is full;
//  4. waits for the reads that saw the old map, and frees what was in limbo.
//
// A flush of a few writes need not destage them. Its record carries their data,
// so it costs one sequential write, and they stay staged until a batch is due.
// If nothing was destaged, trimmed or written directly since the last commit, that record leaves
// the changes out, refers to nothing, and needs no flush before it.
type committer struct {
	journal          *recovery.Journal
	settled, carried uint64
	bypassed         bool // staging.ops holds a trim or a direct write
	writes           []recovery.Write
}

func (c *committer) durable() uint64 { return max(c.settled, c.carried) }

// Flush returns when every write and trim that has returned is durable.
// Flushes that wait together share one commit.
func (v *Volume) Flush() error {
	v.requests.Add(1)
	v.counts.flushes.Add(1)
	v.unflushed.Store(0)
	v.mu.RLock()
	if v.closed {
		v.mu.RUnlock()
		return errClosed
	}
	head, failed := v.staging.head.Load(), v.failed()
	needless := v.options.ReadOnly || v.view.durable >= head && !v.view.bypassed
	v.mu.RUnlock()
	if failed != nil || needless {
		return failed
	}
	return v.inTurn(func() {
		if v.commits.durable() < head || v.commits.bypassed {
			v.flush()
		}
	})
}

func (v *Volume) flush() {
	c, s := &v.commits, v.staging
	head, tail := s.head.Load(), s.tail.Load()
	if s.blocksBetween(max(tail, c.carried), head) > c.journal.Room() || s.blocksBetween(tail, head) > v.media.CarryBlocks {
		v.destage(head)
	}
	v.record(head, c.bypassed || c.settled != s.tail.Load())
}

// commit makes the map durable.
func (v *Volume) commit() {
	if len(v.staging.ops) > 0 || v.commits.settled != v.staging.tail.Load() {
		v.record(0, true)
	}
}

// record appends a record that carries the staged writes below upto, and perhaps the changes.
func (v *Volume) record(upto uint64, changes bool) {
	c, s := &v.commits, v.staging
	if v.sendQueue(); v.failure != nil {
		return
	}
	tail := s.tail.Load()
	next := recovery.Commit{Settled: c.settled, FirstWrite: max(tail, c.carried)}
	c.writes = s.carry(c.writes[:0], next.FirstWrite, upto)
	if next.Writes = c.writes; changes {
		next.Ops, next.Settled = s.ops, tail
	}
	if !v.fail(c.journal.Commit(next)) {
		return
	}
	v.counts.commits.Add(1)
	c.settled, c.carried = next.Settled, max(c.carried, upto)
	s.seq.Store(c.journal.Mark().Seq)
	if !changes {
		return
	}
	s.opsBytes.Store(0)
	s.ops, c.bypassed = s.ops[:0], false
	if c.journal.Full() {
		c.writes = s.carry(c.writes[:0], tail, c.carried)
		v.fail(c.journal.Wrap(v.table, c.writes))
		v.background.wrapped()
	}
	if v.slots.waiting > 0 || len(v.zones.limbo) > 0 {
		v.awaitReaders() // barrier: the reads before any reuse
		v.slots.settle()
		v.zones.settle()
	}
}

// seal ends a run. Its record also keeps the one before it from passing for a torn tail.
func (v *Volume) seal() {
	if v.commit(); v.failure == nil {
		v.fail(v.commits.journal.Commit(recovery.Commit{Settled: v.commits.settled, Sealed: true}))
	}
}

// mayChange makes room for one change. Between any two, the map is safe to commit.
func (v *Volume) mayChange() bool {
	if len(v.staging.ops)+recovery.MaxOpBytes > cap(v.staging.ops) {
		if v.options.ReadOnly { // only ruins change its map, and they are found again
			v.staging.ops = v.staging.ops[:0]
			return true
		}
		v.commit()
	}
	return v.failure == nil
}

// handOver lets the next process have the changes so far, if all their data has been sent.
func (v *Volume) handOver() {
	if v.destager.queued == 0 {
		v.staging.opsBytes.Store(uint64(len(v.staging.ops)))
	}
}

// set changes the place of blocks, none of which is there already.
func (v *Volume) set(e metadata.Extent) {
	if !v.mayChange() {
		return
	}
	v.staging.ops = v.staging.ops.Set(e)
	v.mu.Lock()
	v.table.Set(e, func(old metadata.Extent) {
		if old.Place.Cached() {
			v.policy.Left(old)
			v.slots.free(old) // barrier: the record before a slot's reuse
		}
	})
	v.mu.Unlock()
	if e.Place.Cached() {
		v.slots.take(e)
		v.policy.Entered(e)
	}
	v.handOver()
}

// drop removes the extents of a range inside one band, if it has any.
func (v *Volume) drop(from, to metadata.Block) {
	if from < to {
		if e := v.table.At(from, to); e.Place != metadata.AtHome || e.End() < to {
			v.set(metadata.Extent{Start: from, Count: int32(to - from), Place: metadata.AtHome})
		}
	}
}

// setHome changes a band's zones, and frees those that it no longer has.
func (v *Volume) setHome(band int, h metadata.Home) {
	if !v.mayChange() {
		return
	}
	old := v.table.Home(band)
	v.staging.ops = v.staging.ops.SetHome(band, h)
	v.mu.Lock()
	v.table.SetHome(band, h)
	v.mu.Unlock()
	for _, zone := range [...]int32{old.Zone, old.Next} {
		if zone != metadata.NoZone && zone != h.Zone && zone != h.Next {
			v.zones.free(zone) // barrier: the record before a reset
		}
	}
	v.handOver()
}
