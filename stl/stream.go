package stl

import (
	"stld/metadata"
)

const (
	maxStreams = 16
	// minRunBlocks is the shortest run that is taken for a stream's start: 256 KiB.
	minRunBlocks = 64
	// streamReserve is the zones that streams leave: one to clean into, and one to catch up in.
	streamReserve = 2
)

const (
	tBegin   = 0.25
	tAligned = 2048
	tHole    = 128
	tHead    = 0.25
)

// stream is a run of writes that have followed each other, give or take a reordering.
type stream struct {
	first, next metadata.Block
	seen        int64 // the clock
}

// streams belongs to the turn.
type streams struct {
	all   [maxStreams]stream
	clock int64 // blocks destaged
	// refused says that a stream went to the cache for want of a spare zone.
	refused bool
}

// track returns the stream that a run continues or starts, or nil.
func (s *streams) track(run metadata.Extent, slack metadata.Block, shortest int32) *stream {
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
	if run.Count < shortest {
		return nil
	}
	*oldest = stream{run.Start, run.End(), s.clock}
	return oldest
}

// follow writes a run of the batch straight to a zone, if it is part of a stream.
// What it leaves staged goes to the cache, and is merged if the stream catches up with it.
func (v *Volume) follow(run metadata.Extent) {
	bandBlocks := v.table.BandBlocks()
	shortest := min(minRunBlocks, bandBlocks/8+1)
	t := v.streams.track(run, metadata.Block(min(2*maxWriteBlocks, bandBlocks/4)), shortest)
	if t == nil || v.failure != nil {
		return
	}
	band := v.table.Band(run.Start)
	start := v.table.Start(band)
	end := int32(run.End() - start)
	at, ok := v.frontier(band)
	begins := v.rewriter.of(band) == nil && (!ok || end <= at || int32(run.Start-start) < at-shortest)
	if begins {
		if from, _ := v.stagedRun(run.Start, run.End()); from == run.End() {
			return // an earlier batch took it along
		}
		at, ok = 0, v.table.Home(band).Len == 0 || v.worthRewriting(t, start)
	}
	if !ok || end <= at || !v.bridgeable(t, start+metadata.Block(at), run) {
		return
	}
	if begins && !v.mayBegin(streamReserve) {
		v.streams.refused = true
		return
	} else if begins {
		v.beginRewrite(band)
	}
	// The writer pays for catching up, but only so much at a time.
	upto := min(end, at+2*run.Count+v.limits.step)
	for ok && at < upto && v.failure == nil {
		v.advance(band, upto, true, nil)
		at, ok = v.frontier(band)
	}
}

// worthRewriting bets that a stream will overwrite enough of the band at start to pay for copying the rest.
func (v *Volume) worthRewriting(t *stream, start metadata.Block) bool {
	length := int64(t.next - t.first)
	return float64(length) >= tBegin*float64(v.table.BandBlocks()) || t.first == start && length >= tAligned
}

// bridgeable reports whether the way from a band's frontier to a run may be
// filled from the old zone. A hole inside the stream may be a write that is late.
func (v *Volume) bridgeable(t *stream, frontier metadata.Block, run metadata.Extent) bool {
	if frontier >= run.Start {
		return true
	}
	bandBlocks, length := v.table.BandBlocks(), int32(min(t.next-t.first, 1<<30))
	head, holes := min(int32(tHead*float64(bandBlocks)), length), min(tHole, length/16, bandBlocks/32)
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
			return false
		}
	}
	return true
}
