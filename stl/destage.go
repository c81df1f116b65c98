package stl

import (
	"slices"
	"sort"
	"sync/atomic"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
)

// The gaps that one append fills may cost maxGapSeeks. A gap that lies within gapDriftBlocks of where the last one leads costs none.
const maxGapSeeks, gapDriftBlocks = 4, 64

// item is a run of blocks on its way to a head.
type item struct {
	extent.Extent
	data []byte // or nil: it is staged, or a gap
	gap  bool   // a stream has skipped it, and its data is copied along
}

// destager moves staged writes to the zones and the cache. It belongs to the turn.
type destager struct {
	table   *table
	placer  *placer.Placer
	room    *room
	heads   *heads
	mover   *mover
	commits *committer
	upkeep  *upkeep
	slots   *slotCache // or nil

	batch    []extent.Extent // sorted and joined
	inSlots  []bool          // for each of batch
	items    [placer.Heads][]item
	runs     []blockio.Run
	gaps     []extent.Extent
	gapSeeks int
	// hitBlocks were written while they were still staged or cached.
	hitBlocks atomic.Int64
}

func (d *destager) destageAll() error { return d.destage(d.table.staged.Head()) }

// destageHalf destages the older half of a buffer that holds at most so many writes and blocks.
// The newer half gives a stream's late writes time to arrive.
func (d *destager) destageHalf(writes, blocks int) error {
	s := d.table.staged
	head, tail := s.Head(), s.Tail()
	upto := min(tail+1, head)
	for upto < head && 2*int(upto-tail) < writes && 2*s.BlocksBetween(tail, upto) < blocks {
		upto++
	}
	return d.destage(upto)
}

// destage places the writes below upto. It takes each block's newest data, even
// if that came later: a flushed block may hold any later version.
func (d *destager) destage(upto uint64) error {
	s := d.table.staged
	if upto <= s.Tail() {
		return nil
	}
	d.batch = s.Sorted(d.batch, upto)
	d.sort()
	d.hitBlocks.Add(int64(s.BlocksBetween(s.Tail(), upto)) - countBlocks(d.batch))
	for head := range placer.Heads {
		if err := d.append(head, d.chained(head, s.Write(upto-1))); err != nil {
			return err
		}
	}
	if d.slots != nil {
		if err := d.fillSlots(upto); err != nil {
			return err
		}
	}
	d.table.mu.Lock()
	s.Retire(upto, d.batch)
	d.table.mu.Unlock()
	return nil
}

// account tells those who plan ahead of a run that a client has written.
func (d *destager) account(run extent.Extent) {
	m := d.table.extents
	d.upkeep.picker.Changed(m.Band(run.Start))
	d.upkeep.space.Tick(run.Count)
	if m.Usage(m.Band(run.Start)).Cached == 0 {
		return
	}
	for old := range m.Range(run.Start, run.End()) {
		if old.Place.Cached() {
			d.hitBlocks.Add(int64(old.Count))
		}
	}
}

// sort gives each run of the batch to a head, or to the policy's slots.
func (d *destager) sort() {
	for head := range d.items {
		d.items[head] = d.items[head][:0]
	}
	d.inSlots = d.inSlots[:0]
	d.upkeep.wrote()
	streamHeads, costly, end := d.room.streamHeads(), d.upkeep.costly(), extent.Block(0)
	for _, run := range d.batch {
		d.account(run)
		decision := d.placer.Place(run, streamHeads)
		inSlots := d.slots != nil && !decision.Long && !d.fillsHole(run)
		d.inSlots = append(d.inSlots, inSlots)
		if costly && !decision.Long {
			decision.Head = placer.Small
		}
		items := &d.items[decision.Head]
		if from := max(end, run.Start-extent.Block(decision.Gap)); from < run.Start && d.slots == nil {
			*items = append(*items, item{Extent: extent.Extent{Start: from, Count: int32(run.Start - from), Place: extent.None}, gap: true})
		}
		if !inSlots {
			*items = append(*items, item{Extent: run})
		}
		end = run.End()
	}
}

// fillsHole reports whether a run is large and overwrites nothing. No policy would gain by caching it.
func (d *destager) fillsHole(run extent.Extent) bool {
	return int(run.Count) >= d.placer.LongBlocks()/32+8 && d.table.extents.At(run.Start, run.End()) == run
}

// chained orders a head's items so that a long write which spans batches stays in one piece:
// first those that go on from the last batch, and last those that lead up to the newest write.
func (d *destager) chained(head placer.Head, newest extent.Extent) []item {
	items := d.items[head]
	chain := func(i int) (from, to int) {
		for from = i; from > 0 && items[from-1].End() == items[from].Start; {
			from--
		}
		for to = i + 1; to < len(items) && items[to-1].End() == items[to].Start; {
			to++
		}
		return from, to
	}
	if i := slices.IndexFunc(items, func(it item) bool { return it.End() == newest.End() }); i >= 0 {
		from, to := chain(i)
		rotate(items[from:], to-from)
	}
	if i := slices.IndexFunc(items, func(it item) bool { return it.Start == d.heads.ends[head] }); i >= 0 {
		_, to := chain(i)
		rotate(items[:to], i)
	}
	return items
}

// rotate moves the first n items to the end.
func rotate[T item | piece](items []T, n int) {
	slices.Reverse(items[:n])
	slices.Reverse(items[n:])
	slices.Reverse(items)
}

// append writes items to a head, or to another if that has no room. It changes the list.
func (d *destager) append(wanted placer.Head, items []item) error {
	for len(items) > 0 {
		if err := d.upkeep.makeMapRoom(); err != nil {
			return err
		}
		extents, err := d.commits.reserve()
		if err != nil {
			return err
		}
		head, blocks, err := d.room.forWrites(wanted)
		if err != nil {
			return err
		}
		if blocks == 0 {
			err = d.upkeep.compactor.makeRoom()
		} else {
			items, err = d.appendSome(head, items, blocks, extents)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// appendSome writes as many blocks and extents of items as it may, and returns what is left.
func (d *destager) appendSome(head placer.Head, items []item, blocks int32, extents int) ([]item, error) {
	d.runs, d.gaps, d.gapSeeks = d.runs[:0], d.gaps[:0], 0
	next, rest, gapRoom := 0, items[0], d.mover.stepBlocks()
	for blocks > 0 && gapRoom > 0 && len(d.runs) < extents {
		count, data := min(rest.Count, blocks), rest.data
		switch {
		case rest.gap:
			e := d.table.extents.At(rest.Start, rest.Start+extent.Block(min(count, gapRoom)))
			if count = e.Count; d.isOnTheWay(e) {
				d.gaps, d.runs = append(d.gaps, e), append(d.runs, blockio.Run{Start: e.Start})
				blocks, gapRoom = blocks-count, gapRoom-count
			}
		case data != nil:
			data, rest.data = data[:int(count)*blockSize], data[int(count)*blockSize:]
		default:
			count, data = d.table.findStaged(rest.Start, rest.Start+extent.Block(count))
		}
		if !rest.gap {
			d.runs, blocks = append(d.runs, blockio.Run{Start: rest.Start, Data: data}), blocks-count
		}
		if rest.Extent = rest.Skip(count); rest.Count == 0 {
			if next++; next == len(items) {
				break
			}
			rest = items[next]
		}
	}
	if err := d.fetchGaps(); err != nil {
		return nil, err
	}
	if written, err := d.heads.append(head, d.runs); !written {
		return items, err
	}
	if items = items[next:]; len(items) > 0 {
		items[0] = rest
	}
	return items, nil
}

// isOnTheWay reports whether part of a gap is in a zone, and can be read with the others in a pass or two.
func (d *destager) isOnTheWay(e extent.Extent) bool {
	if e.Place < extent.FirstZoned {
		return false
	}
	if n := len(d.gaps); n == 0 || e.Place < d.gaps[n-1].EndPlace() || e.Place-d.gaps[n-1].EndPlace() > extent.Place(e.Start-d.gaps[n-1].End())+gapDriftBlocks {
		d.gapSeeks++
	}
	return d.gapSeeks <= maxGapSeeks
}

// fetchGaps gives the runs that have no data theirs. If any cannot be read, all stay where they are.
func (d *destager) fetchGaps() error {
	if len(d.gaps) == 0 {
		return nil
	}
	fetched, _, err := d.mover.fetch(d.gaps)
	for i := range d.runs {
		if d.runs[i].Data == nil && len(fetched) > 0 {
			d.runs[i], fetched = fetched[0], fetched[1:]
		}
	}
	d.runs = slices.DeleteFunc(d.runs, func(run blockio.Run) bool { return run.Data == nil })
	return err
}

// fillSlots shows the policy each write below upto that no head has taken, in order of arrival.
func (d *destager) fillSlots(upto uint64) error {
	if err := d.slots.beginBatch(); err != nil {
		return err
	}
	s := d.table.staged
	for n := s.Tail(); n < upto; n++ {
		w := s.Write(n)
		if !d.inSlots[sort.Search(len(d.batch), func(i int) bool { return d.batch[i].End() > w.Start })] {
			continue
		}
		if !d.slots.suspended() {
			d.slots.policy.Request(w.Count)
		}
		for w.Count > 0 {
			count, err := d.fillSlot(w)
			if err != nil {
				return err
			}
			w = w.Skip(count)
		}
	}
	return nil
}

// fillSlot places the first blocks of a write and counts them, or else does something towards room for them.
func (d *destager) fillSlot(w extent.Extent) (int32, error) {
	if err := d.upkeep.makeMapRoom(); err != nil {
		return 0, err
	}
	if !d.slots.suspended() {
		count, found, err := d.slots.place(w.Start, w.End())
		if err == nil {
			err = d.slots.correct()
		}
		if count > 0 || err != nil {
			return count, err
		}
		if !found && d.slots.slots.Pending() > 0 {
			return 0, d.commits.commit()
		}
		const blocked = true
		if !found {
			if worked, err := d.upkeep.relieveCache(blocked); worked || err != nil {
				return 0, err
			}
		}
	}
	// The slots that the policy could use have gone bad, or are not yet its own.
	return w.Count, d.append(placer.Bulk, []item{{Extent: w}})
}

// leadsTo reports whether the staged writes are one run of a stream, which ends at a block.
func (d *destager) leadsTo(next extent.Block) bool {
	s := d.table.staged
	head, tail := s.Head(), s.Tail()
	if head == tail {
		return false
	}
	first, blocks := s.Write(tail).Start, s.BlocksBetween(tail, head)
	if s.Write(head-1).End() != next || first+extent.Block(blocks) != next {
		return false
	}
	_, continues := d.placer.Continues(first)
	return continues || blocks >= d.placer.LongBlocks()
}

// takesDirectly reports whether a write at a block goes on from the last one of a long stream, in the same zone.
func (d *destager) takesDirectly(start extent.Block) (bool, error) {
	if d.leadsTo(start) {
		if err := d.destageAll(); err != nil {
			return false, err
		}
	}
	head, continues := d.placer.Continues(start)
	return continues && d.heads.ends[head] == start, nil
}

// appendDirectly places a write that was never staged.
func (d *destager) appendDirectly(run blockio.Run) error {
	e := extent.Extent{Start: run.Start, Count: run.Count(), Place: extent.None}
	d.upkeep.wrote()
	d.account(e)
	head := d.placer.Place(e, d.room.streamHeads()).Head
	d.items[head] = append(d.items[head][:0], item{Extent: e, data: run.Data})
	return d.append(head, d.items[head])
}
