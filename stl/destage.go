package stl

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"stld/metadata"
)

const (
	// queueBlocks is the longest command that is made by joining small writes.
	queueBlocks = 256
	// directBlocks is the length from which data goes to the device straight from the ring.
	directBlocks = 32
	// maxLimboSlots, 8 MiB, are worth a commit to a cache that is nearly full.
	maxLimboSlots = 2048
)

// destager moves staged writes to the cache. It belongs to the turn.
type destager struct {
	runs []metadata.Extent // the batch, sorted and joined

	// The queue is one command that is still growing. The map may point to its
	// slots already, since reads find the same blocks staged.
	queue     []byte
	queued    int32
	queueSlot metadata.Place
	// quiet says that every read which may be using a slot of this batch's blocks has ended.
	quiet bool
}

// destageDue reports that the staging buffer is three quarters full. The caller has mu.
func (v *Volume) destageDue() bool {
	writes, blocks := v.staging.held()
	return 4*writes > 3*v.view.stageWrites || 4*blocks > 3*v.view.stageBlocks
}

// destageBatch destages the older half of a full buffer. The newer half is a
// look ahead, in which a stream's late writes are found.
func (v *Volume) destageBatch() {
	s := v.staging
	head, tail := s.head.Load(), s.tail.Load()
	upto := min(tail+1, head)
	for upto < head && 2*int(upto-tail) < v.view.stageWrites && 2*s.blocksBetween(tail, upto) < v.view.stageBlocks {
		upto++
	}
	v.destage(upto)
}

func (v *Volume) destageAll() { v.destage(v.staging.head.Load()) }

// destage places the writes below upto. It takes each block's newest data, even
// if that came later: a flushed block may hold any later version.
func (v *Volume) destage(upto uint64) {
	d, s := &v.destager, v.staging
	tail := s.tail.Load()
	if upto <= tail || v.failure != nil {
		return
	}
	distinct := d.sort(s, tail, upto, v.table)
	v.streams.budget = v.limits.step
	for _, run := range d.runs {
		v.follow(run)
	}
	if free := v.view.load.Capacity - v.view.load.Used; 2*v.slots.waiting > free || v.slots.waiting > max(maxLimboSlots, free/8) {
		v.commit()
	}
	d.quiet = false
	if v.traits.InOrder {
		for n := tail; n < upto; n++ {
			v.policy.Request(s.write(n).count)
			v.place(s.write(n).start, s.write(n).end())
		}
	} else {
		v.counts.hitBlocks.Add(int64(s.blocksBetween(tail, upto) - distinct))
		for _, run := range d.runs {
			v.place(run.Start, run.End())
		}
	}
	if v.sendQueue(); v.failure != nil {
		return
	}
	v.mu.Lock()
	if upto == s.head.Load() {
		s.newest.Clear()
	} else {
		for _, run := range d.runs {
			s.unstage(run.Start, run.End(), s.endOf(upto))
		}
	}
	s.retire(upto)
	v.mu.Unlock()
}

// sort fills runs, and counts their blocks.
func (d *destager) sort(s *staging, from, to uint64, table *metadata.Map) (blocks int) {
	d.runs = d.runs[:0]
	for n := from; n < to; n++ {
		d.runs = append(d.runs, metadata.Extent{Start: s.write(n).start, Count: s.write(n).count})
	}
	slices.SortFunc(d.runs, func(a, b metadata.Extent) int { return cmp.Compare(a.Start, b.Start) })
	joined := d.runs[:1]
	for _, run := range d.runs[1:] {
		if last := &joined[len(joined)-1]; run.Start <= last.End() && table.Band(run.Start) == table.Band(last.Start) {
			last.Count = int32(max(last.End(), run.End()) - last.Start)
		} else {
			blocks, joined = blocks+int(last.Count), append(joined, run)
		}
	}
	d.runs = joined
	return blocks + int(joined[len(joined)-1].Count)
}

// stagedRun returns the first run of staged blocks in a range.
func (v *Volume) stagedRun(from, to metadata.Block) (start, end metadata.Block) {
	start, end = to, to
	v.mu.RLock()
	for e := range v.staging.newest.Range(from, to) {
		if start != to && e.Start != end {
			break
		}
		start, end = min(start, e.Start), e.End()
	}
	v.mu.RUnlock()
	return start, end
}

// place puts the staged blocks of a range where the policy says.
func (v *Volume) place(from, to metadata.Block) {
	for from < to && v.failure == nil {
		start, end := v.stagedRun(from, to)
		for from = start; from < end && v.makeMapRoom(); {
			dest, ok := v.policy.Place(from, int32(end-from))
			if !ok {
				v.makeCacheRoom()
				continue
			}
			written := dest.Clip(from, end)
			if v.countHits(written); dest == written {
				v.store(dest)
			} else {
				v.copyIn(dest, true)
			}
			from = written.End()
		}
	}
}

func (v *Volume) countHits(e metadata.Extent) {
	for old := range v.table.Range(e.Start, e.End()) {
		if old.Place.Cached() {
			v.counts.hitBlocks.Add(int64(old.Count))
		}
	}
}

// claim makes sure that dest's slots may be written, and reports whether some hold their block already.
func (v *Volume) claim(dest metadata.Extent) (inPlace bool) {
	if anySet(v.slots.limbo, dest) {
		v.commit()
	}
	v.gather.invalidate(dest)
	if !anySet(v.slots.busy, dest) {
		return false
	}
	for at := dest.Start; at < dest.End() && v.failure == nil; {
		have := v.table.At(at, dest.End())
		if want := dest.Clip(at, have.End()); have != want && anySet(v.slots.busy, want) {
			v.fail(fmt.Errorf("the policy chose slot %d, which holds another block: a bug in stld", want.Place))
		}
		at = have.End()
	}
	if !v.destager.quiet {
		v.awaitReaders()
		v.destager.quiet = true
	}
	return true
}

// store writes blocks that are all staged.
func (v *Volume) store(dest metadata.Extent) {
	inPlace := v.claim(dest)
	for at := dest.Start; at < dest.End() && v.failure == nil; {
		v.mu.RLock()
		e := v.staging.newest.At(at, dest.End())
		v.mu.RUnlock()
		v.enqueue(blocksOf(v.staging.data, int32(e.Place), e.Count), dest.Clip(at, e.End()).Place)
		at = e.End()
	}
	if !inPlace {
		v.set(dest)
		return
	}
	for at := dest.Start; at < dest.End(); {
		have := v.table.At(at, dest.End())
		if want := dest.Clip(at, have.End()); have != want {
			v.set(want)
		}
		at = have.End()
	}
}

func (v *Volume) enqueue(data []byte, slot metadata.Place) {
	d, count := &v.destager, int32(len(data)/blockSize)
	direct := count >= directBlocks || len(data) > len(d.queue)
	if direct || slot != d.queueSlot+metadata.Place(d.queued) || int(d.queued)*blockSize+len(data) > len(d.queue) {
		v.sendQueue()
		d.queueSlot = slot
	}
	if direct {
		v.writeSlots(data, slot)
		return
	}
	v.copyData(blocksOf(d.queue, d.queued, count), data)
	d.queued += count
}

func (v *Volume) sendQueue() {
	if d := &v.destager; d.queued > 0 {
		v.writeSlots(blocksOf(d.queue, 0, d.queued), d.queueSlot)
		d.queued = 0
		v.handOver()
	}
}

func (v *Volume) writeSlots(data []byte, slot metadata.Place) {
	if v.failure != nil {
		return
	}
	if err := v.media.WriteSlots(data, slot); err != nil {
		v.fail(fmt.Errorf("a write to the cache failed twice: %w", err))
	}
}

// copyIn copies blocks to free slots from wherever they are: a promotion, or a move within the cache.
func (v *Volume) copyIn(dest metadata.Extent, staged bool) {
	if v.sendQueue(); v.claim(dest) {
		v.fail(errors.New("the policy chose to copy blocks over themselves: a bug in stld"))
	}
	for at := dest.Start; at < dest.End() && v.failure == nil; {
		pieces := v.plan(at, min(dest.End(), at+metadata.Block(v.limits.step)), staged, nil)
		if !v.fetch(pieces) {
			continue
		}
		// Holes and lost blocks stay as they are.
		first, from := at, at
		for i, p := range pieces {
			if at = p.end(); p.source > inStaging {
				from = at
			} else if i+1 == len(pieces) || pieces[i+1].source > inStaging {
				part := dest.Clip(from, at)
				v.writeSlots(blocksOf(v.rewriter.buf, int32(from-first), part.Count), part.Place)
				v.set(part)
			}
		}
	}
}
