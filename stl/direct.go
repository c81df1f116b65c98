package stl

import "stld/metadata"

// writeDirect appends the first blocks of data to a stream's zone with no copy,
// and returns how many bytes it took. It takes none unless that is sure to be
// what destaging would do, and the turn is free.
func (v *Volume) writeDirect(start metadata.Block, data []byte) (n int) {
	band := v.table.Band(start)
	count := int32(min(metadata.Block(len(data)/blockSize), v.table.Start(band+1)-start, maxStepBlocks))
	// A flush can carry a little data in its record, which is quicker than two seeks.
	if v.unflushed.Add(int64(count)) <= int64(v.media.DataBlocks) || count < v.shortestRun() {
		return 0
	}
	select {
	case v.turn <- struct{}{}:
	default:
		return 0
	}
	_ = v.useTurn(func() { // staging reports the same error
		if v.leadsTo(start) {
			v.destageAll()
		}
		run := metadata.Extent{Start: start, Count: count}
		continues := func() bool {
			at, ok := v.frontier(band)
			return ok && v.table.Start(band)+metadata.Block(at) == start && v.failure == nil
		}
		if !continues() || !v.streams.reach(start) {
			return
		}
		v.bypass(start, run.End(), func() {
			if !continues() {
				return
			}
			if zone, _ := v.target(band); v.failure == nil && v.appendTo(zone, blocksOf(data, 0, count)) {
				v.advanced(band, zone, append(v.rewriter.pieces[:0], piece{start: start, count: count, source: inStaging}))
				v.track(run)
				n = int(count) * blockSize
			}
		})
	})
	if v.ReadOnly() {
		return 0
	}
	return n
}

// leadsTo reports whether the staged writes are one run of a stream, which ends at a block.
func (v *Volume) leadsTo(next metadata.Block) bool {
	s := v.staging
	head, tail := s.head.Load(), s.tail.Load()
	if head == tail {
		return false
	}
	first, blocks := s.write(tail).start, s.blocksBetween(tail, head)
	if s.write(head-1).end() != next || first+metadata.Block(blocks) != next {
		return false
	}
	band := v.table.Band(first)
	appends := first == v.table.Start(band)+metadata.Block(v.table.Home(band).Len)
	return appends || blocks >= alignedBlocks || v.streams.reach(first)
}

// bypass runs a client's change of a range that goes to the map without being staged.
func (v *Volume) bypass(from, to metadata.Block, change func()) {
	v.mu.Lock()
	v.bypassed = [2]metadata.Block{from, to}
	v.mu.Unlock()
	// Recovery puts staged writes over the map, so an earlier one must be out of the ring.
	s := v.staging
	for n := s.head.Load(); n > s.tail.Load(); n-- {
		if w := s.write(n - 1); w.start < to && from < w.end() {
			v.destage(n)
			break
		}
	}
	change()
	v.commits.bypassed = v.commits.bypassed || len(s.ops) > 0 || v.commits.settled != s.tail.Load()
	v.mu.Lock()
	v.bypassed = [2]metadata.Block{}
	v.changed(from, to)
	v.mu.Unlock()
}
