package stl

import (
	"slices"

	"stld/metadata"
)

const (
	maxStreams = 16
	// minRunBlocks is the shortest run that is taken for a stream's start: 256 KiB.
	minRunBlocks = 64
	// streamReserve is the zones that streams leave: one to clean into, and one to catch up in.
	streamReserve = 2
	// alignedBlocks, 8 MiB, is proof enough of a stream that began at a band's very start.
	alignedBlocks = 2048
	// crossingBlocks, 32 MiB, is proof enough of a stream that comes in from the band before.
	crossingBlocks = 8192
	// maxHoleBlocks, 512 KiB, is what a stream may skip and still be followed.
	maxHoleBlocks = 128
)

// stream is a run of writes that have followed each other, give or take a reordering.
type stream struct {
	first, next metadata.Block
	seen        int64 // the clock
	// goal, if not 0, is how far the background should advance a band, to catch up with the stream.
	goal metadata.Block
}

// streams belongs to the turn.
type streams struct {
	all   [maxStreams]stream
	clock int64 // blocks destaged
	// refused says that a stream went to the cache for want of a spare zone.
	refused bool
	// lagging says that a stream may have a goal.
	lagging bool
	// budget is the blocks that the current batch may still copy to reach its streams.
	budget int32
}

// reach reports whether a stream ends just at a block.
func (s *streams) reach(b metadata.Block) bool {
	return b > 0 && slices.ContainsFunc(s.all[:], func(t stream) bool { return t.next == b })
}

func (v *Volume) shortestRun() int32 { return min(minRunBlocks, v.table.BandBlocks()/8+1) }

// track returns the stream that a run continues or starts, or nil.
func (v *Volume) track(run metadata.Extent) *stream {
	s, slack := &v.streams, metadata.Block(min(2*maxWriteBlocks, v.table.BandBlocks()/4))
	s.clock += int64(run.Count)
	oldest := &s.all[0]
	for i := range s.all {
		t := &s.all[i]
		if reach := min(slack, t.next-t.first); t.next > t.first && run.Start <= t.next+reach && run.End() >= t.next-reach {
			t.first, t.next, t.seen = min(t.first, run.Start), max(t.next, run.End()), s.clock
			return t
		}
		if t.seen < oldest.seen {
			oldest = t
		}
	}
	if run.Count < v.shortestRun() {
		return nil
	}
	*oldest = stream{first: run.Start, next: run.End(), seen: s.clock}
	return oldest
}

// follow writes a run of the batch straight to a zone, if it is part of a stream.
// What it leaves staged goes to the cache, and is merged if the stream catches up with it.
func (v *Volume) follow(run metadata.Extent) {
	t := v.track(run)
	if t == nil || v.failure != nil {
		return
	}
	band := v.table.Band(run.Start)
	start := v.table.Start(band)
	end := int32(run.End() - start)
	at, ok := v.frontier(band)
	begins := v.rewriter.of(band) == nil && (!ok || end <= at || int32(run.Start-start) < at-v.shortestRun())
	if begins {
		if from, _ := v.stagedRun(run.Start, run.End()); from == run.End() {
			return // an earlier batch took it along
		}
		at, ok = 0, v.table.Home(band).Len == 0 || v.worthRewriting(t, start)
	}
	if !ok || end <= at {
		return
	}
	cost, ok := v.bridge(t, start+metadata.Block(at), run)
	if !ok {
		return
	}
	if begins && !v.mayBegin(streamReserve) {
		v.streams.refused = true
		return
	} else if begins {
		v.beginRewrite(band)
	}
	if cost > v.streams.budget { // no request waits for that
		t.goal, v.streams.lagging = run.End(), true
		return
	}
	v.streams.budget -= cost
	for v.advanceTo(run.End()) {
	}
}

// advanceTo does one step of a stream towards a block, and reports whether there was one to do.
func (v *Volume) advanceTo(goal metadata.Block) bool {
	band := v.table.Band(goal - 1)
	end := int32(goal - v.table.Start(band))
	if at, ok := v.frontier(band); !ok || at >= end || v.failure != nil {
		return false
	}
	v.advance(band, end, true, nil)
	return true
}

// catchUp does one step for a stream that is ahead of its band, and reports whether there was one.
func (v *Volume) catchUp() bool {
	for i := range v.streams.all {
		t := &v.streams.all[i]
		if t.goal != 0 && v.advanceTo(t.goal) {
			return true
		}
		t.goal = 0
	}
	v.streams.lagging = false
	return false
}

// worthRewriting bets that a stream will overwrite enough of the band at start to pay for copying the rest.
// While the cache is far from its watermark, not betting costs little, so it asks for more proof.
func (v *Volume) worthRewriting(t *stream, start metadata.Block) bool {
	length, proof := t.next-t.first, metadata.Block(v.table.BandBlocks())
	if load := v.view.load; 5*load.Used >= 4*load.High {
		proof /= 4
	}
	return length >= proof || t.first == start && length >= alignedBlocks || start-t.first >= crossingBlocks
}

// bridge reports whether the way from a band's frontier to a run may be filled by
// copying, and what that costs, in blocks. A hole inside the stream may be a write that is late.
func (v *Volume) bridge(t *stream, frontier metadata.Block, run metadata.Extent) (cost int32, ok bool) {
	if frontier >= run.Start {
		return 0, true
	}
	bandBlocks, length := v.table.BandBlocks(), int32(min(t.next-t.first, 1<<30))
	head, holes := min(bandBlocks/4, length), min(maxHoleBlocks, length/16, bandBlocks/32)
	if v.table.Home(v.table.Band(frontier)).Len <= int32(frontier%metadata.Block(bandBlocks)) && length < bandBlocks/4 {
		head = 0 // padding with zeros would turn later appends into a rewrite
	}
	v.mu.RLock()
	defer v.mu.RUnlock()
	for at, pieces := frontier, 0; at < run.Start; pieces++ {
		p := v.locate(at, run.Start, true)
		if at = p.end(); p.source != inCache && p.source != inStaging {
			before := int32(max(0, min(p.end(), t.first)-p.start))
			head, holes = head-before, holes-(p.count-before)
		}
		if head < 0 || holes < 0 || pieces > maxStepBlocks {
			return 0, false
		}
		if p.source != inStaging {
			cost += p.count + v.limits.step/maxStepSeeks
		}
	}
	return cost, true
}
