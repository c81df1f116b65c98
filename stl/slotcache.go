package stl

import (
	"errors"
	"fmt"
	"iter"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
)

// maxPendingSlots, 8 MiB, are worth a commit to a cache that is nearly full.
const maxPendingSlots = 2048

// slotCache is the cache under a paper's policy, which picks a slot for each
// block and may overwrite it there. Such slots have no checksums. It belongs to the turn.
//
// While the cache holds data that does not fit the policy's layout, the policy is
// suspended: that data is moved out, and writes go to the zones.
type slotCache struct {
	policy    policy.Policy
	newPolicy func() (policy.Policy, error)
	slots     *space.Slots
	table     *table
	space     *space.Space
	io        *blockio.IO
	ledger    *ledger
	commits   *committer
	mover     *mover
	heads     *heads

	// misled says that slots which the policy chose could not be written.
	misled bool
	// quiet says that every read which may be using a slot of this batch's blocks has ended.
	quiet   bool
	retired []int // segments
	// unsalted has the segments that had checksums. Each change repeats that they no longer do, so that it outlives a damaged record.
	unsalted map[int]bool
	pieces   []extent.Extent
}

func (c *slotCache) suspended() bool { return c.space.Evicting() }

// count is told of each change of the slots.
func (c *slotCache) count(e extent.Extent, sign int64) {
	if sign < 0 {
		c.policy.Left(e)
		c.slots.Free(e) // barrier: the record before a slot's reuse
		return
	}
	c.slots.Take(e)
	c.policy.Entered(e)
}

// adopt offers the policy what the cache holds, and has the rest moved out.
func (c *slotCache) adopt() {
	for e := range c.cached() {
		if c.table.salt(e.segment) == 0 {
			c.slots.Take(e.Extent)
		}
	}
	for e := range c.cached() {
		if c.table.salt(e.segment) != 0 || !c.policy.Adopt(e.Extent) {
			c.space.Evict(e.segment)
		}
	}
}

type inSegment struct {
	extent.Extent
	segment int
}

// cached yields what the cache holds.
func (c *slotCache) cached() iter.Seq[inSegment] {
	return func(yield func(inSegment) bool) {
		m := c.table.extents
		for band := range m.Bands() {
			if m.Usage(band).Cached == 0 {
				continue
			}
			for e := range m.Range(m.Start(band), m.Start(band+1)) {
				for e.Count > 0 && e.Place.Cached() {
					part, segment := c.table.units.Cut(e)
					if !yield(inSegment{part, segment}) {
						return
					}
					e = e.Skip(part.Count)
				}
			}
		}
	}
}

// correct replaces a policy that has been misled with one that has seen what the cache really holds.
func (c *slotCache) correct() error {
	if !c.misled {
		return nil
	}
	if err := c.commits.commit(); err != nil { // pending slots would look like another bucket's
		return err
	}
	fresh, err := c.newPolicy()
	if err != nil {
		return err
	}
	c.policy, c.misled = fresh, false
	c.adopt()
	return nil
}

// retire keeps the slots of a segment busy for good.
func (c *slotCache) retire(segment int) {
	c.retired = append(c.retired, segment)
	c.takeRetired()
}

func (c *slotCache) takeRetired() {
	for _, segment := range c.retired {
		c.slots.Take(extent.Extent{Count: c.table.units.Sectors(segment), Place: c.table.units.Place(segment)})
	}
}

func (c *slotCache) settle() {
	c.slots.Settle()
	c.takeRetired()
}

// beginBatch frees the pending slots if they are a large part of what is left.
func (c *slotCache) beginBatch() error {
	c.quiet = false
	load := c.policy.Load()
	if free, pending := load.Capacity-load.Used, c.slots.Pending(); 2*pending > free || pending > max(maxPendingSlots, free/8) {
		return c.commits.commit()
	}
	return nil
}

// place puts the first of some staged blocks where the policy says, and counts them. It is false if there is no room.
func (c *slotCache) place(from, to extent.Block) (int32, bool, error) {
	dest, ok := c.policy.Place(from, int32(to-from))
	if !ok {
		return 0, false, nil
	}
	written := dest.Clip(from, to)
	if err := c.copyIn(dest.First(int32(from - dest.Start))); err != nil {
		return 0, false, err
	}
	for at := from; at < written.End(); {
		count, data := c.table.findStaged(at, written.End())
		stored, err := c.store(dest.Clip(at, at+extent.Block(count)), data)
		if !stored {
			return int32(at - from), true, err
		}
		at += extent.Block(count)
	}
	return written.Count, true, c.copyIn(dest.Skip(int32(written.End() - dest.Start)))
}

// claim makes sure that dest's slots may be written.
func (c *slotCache) claim(dest extent.Extent) error {
	if c.slots.AnyPending(dest) {
		if err := c.commits.commit(); err != nil {
			return err
		}
	}
	if !c.slots.AnyBusy(dest) {
		return nil
	}
	for at := dest.Start; at < dest.End(); {
		have := c.table.extents.At(at, dest.End())
		if want := dest.Clip(at, have.End()); have != want && c.slots.AnyBusy(want) {
			return fmt.Errorf("the policy chose slot %d, which holds another block: a bug in stld", want.Place)
		}
		at = have.End()
	}
	if !c.quiet {
		c.table.awaitReaders() // barrier: the reads before an overwrite in place
		c.quiet = true
	}
	return nil
}

// store writes data to slots, each of which holds that block already or none. It is false if they have gone bad.
func (c *slotCache) store(dest extent.Extent, data []byte) (bool, error) {
	units, bad := c.table.units, false
	units.Parts(dest, func(_ extent.Extent, segment int) { bad = bad || c.space.Retired(segment) })
	if bad {
		c.misled = true
		return false, nil
	}
	if err := c.claim(dest); err != nil {
		return false, err
	}
	c.ledger.gather.forget(dest)
	if cause := c.io.WriteSlots(data, dest.Place); cause != nil {
		c.misled = true
		var err error
		units.Parts(dest, func(_ extent.Extent, segment int) {
			err = errors.Join(err, c.heads.retire(segment, cause))
			c.retire(segment)
		})
		return false, err
	}
	c.heads.failures = 0
	for at := dest.Start; at < dest.End(); {
		have := c.table.extents.At(at, dest.End())
		want := dest.Clip(at, have.End())
		if have != want {
			want = c.widen(want, dest)
			if err := c.enter(want); err != nil {
				return false, err
			}
		}
		at = want.End()
	}
	return true, nil
}

// widen lengthens a part of dest over all that follows it and is not in place yet.
func (c *slotCache) widen(part, dest extent.Extent) extent.Extent {
	for part.End() < dest.End() {
		have := c.table.extents.At(part.End(), dest.End())
		if have == dest.Clip(have.Start, have.End()) {
			break
		}
		part.Count += have.Count
	}
	return part
}

// enter puts slots in the map.
func (c *slotCache) enter(e extent.Extent) error {
	for rest := e; rest.Count > 0; {
		if _, err := c.commits.reserve(); err != nil {
			return err
		}
		part, segment := c.table.units.Cut(rest)
		if c.table.salt(segment) != 0 || c.unsalted[segment] {
			c.unsalted[segment] = true
			c.ledger.note(ondisk.SaltNote(segment), 0)
		}
		c.ledger.set(part)
		rest = rest.Skip(part.Count)
	}
	return nil
}

// copyIn copies blocks to free slots from wherever they are: a promotion, or a move within the cache.
// Holes and lost blocks stay as they are.
func (c *slotCache) copyIn(dest extent.Extent) error {
	for dest.Count > 0 && !c.misled {
		part := dest.First(c.mover.stepBlocks())
		c.pieces = c.pieces[:0]
		for e := range c.table.extents.Range(part.Start, part.End()) {
			if e.Place.Stored() && e != part.Clip(e.Start, e.End()) {
				c.pieces = append(c.pieces, e)
			}
		}
		runs, damaged, err := c.mover.fetch(c.pieces)
		if len(damaged) > 0 {
			err = c.mover.giveUp(damaged)
		}
		if err != nil {
			return err
		}
		for i := 0; i < len(runs); i++ {
			run := runs[i]
			for ; i+1 < len(runs) && runs[i+1].Start == run.Start+extent.Block(run.Count()); i++ { // they touch in the buffer too
				run.Data = run.Data[:len(run.Data)+len(runs[i+1].Data)]
			}
			if stored, err := c.store(part.Clip(run.Start, run.Start+extent.Block(run.Count())), run.Data); !stored {
				return err
			}
		}
		if len(damaged) == 0 {
			dest = dest.Skip(part.Count)
		}
	}
	return nil
}

// move carries out a policy's moves within the cache.
func (c *slotCache) move(moves []extent.Extent) error {
	m := c.table.extents
	for len(moves) > 0 {
		e, n := moves[0], 1
		for ; n < len(moves) && moves[n].Start == e.End() && moves[n].Place == e.EndPlace() && m.Band(moves[n].Start) == m.Band(e.Start); n++ {
			e.Count += moves[n].Count
		}
		if err := c.copyIn(e); err != nil {
			return err
		}
		moves = moves[n:]
	}
	return nil
}
