package stl

import "stld/metadata"

const (
	// maxStepBlocks is the most that one step reads, and then writes: 4 MiB.
	maxStepBlocks = 1024
	// maxStepSeeks bounds the pieces of the cache that a step reads from the device.
	maxStepSeeks = 8
	// maxSpanGap is the longest gap that one read of a zone passes over: 1 MiB.
	maxSpanGap = 256

	// The cleaner's own estimate of a disk, for pacing only.
	seekSeconds  = 0.008
	blockSeconds = blockSize / 200e6
)

// keeper says whether the first blocks of an extent stay where they are.
type keeper func(metadata.Extent) (count int32, keep bool)

func keepAll(e metadata.Extent) (int32, bool) { return e.Count, true }

// plan resolves one step's worth of a range. The result is valid until the next call.
func (v *Volume) plan(from, to metadata.Block, staged bool, keeps keeper) []piece {
	pieces, seeks := v.rewriter.pieces[:0], 0
	v.mu.RLock()
	defer v.mu.RUnlock()
	for from < to {
		p := v.locate(from, to, staged)
		if keeps != nil && p.source != inZone && p.source != lost {
			if e := v.table.At(from, p.end()); e.Place != metadata.AtHome {
				var keep bool
				if p.count, keep = keeps(e); keep {
					p.source = kept
				}
			}
		}
		if p.source == inCache && v.gather.find(p) == nil {
			if seeks++; seeks > maxStepSeeks {
				break
			}
		}
		pieces, from = append(pieces, p), p.end()
	}
	return pieces
}

// fetch reads planned pieces into the rewriter's buffer. If some blocks cannot be
// read, it records them as lost and returns false: the plan must be made again.
func (v *Volume) fetch(pieces []piece) (whole bool) {
	r, first := &v.rewriter, pieces[0].start
	r.sorted = append(r.sorted[:0], pieces...)
	sortByAddress(r.sorted)
	whole = true
	for rest := r.sorted; len(rest) > 0; {
		// One read takes the pieces of a zone with what lies between them, which later pieces overwrite.
		span, n := rest[0], 1
		for ; n < len(rest) && rest[n].source == inZone && rest[n].start-span.end() <= maxSpanGap &&
			rest[n].address-span.address == int64(rest[n].start-span.start); n++ {
			span.count = int32(rest[n].end() - span.start)
		}
		buf := span.in(r.buf, first)
		if span.source > inCache {
			v.fillPiece(buf, span)
		} else if data := v.gather.find(span); data != nil {
			v.copyData(buf, data)
		} else if v.cleaner.spend(span.count); v.readPiece(buf, span) != nil {
			for _, p := range rest[:n] {
				whole = v.rescue(p, first) && whole
			}
		}
		rest = rest[n:]
	}
	return whole
}

// rescue reads a piece block by block. It gives a block up only if that fails
// again right after the device has answered another read: an outage loses nothing.
func (v *Volume) rescue(p piece, first metadata.Block) (whole bool) {
	failed := 0
	var cause error
	for i := range p.count {
		block := piece{p.start + metadata.Block(i), p.address + int64(i), 1, p.source}
		buf := block.in(v.rewriter.buf, first)
		if v.readPiece(buf, block) == nil {
			continue
		}
		if !v.fail(v.media.Probe(p.source == inCache && int(block.address) >= v.media.ConventionalSlots)) {
			return false
		}
		if err := v.readPiece(buf, block); err != nil {
			v.set(metadata.Extent{Start: block.start, Count: 1, Place: metadata.Lost})
			failed, cause = failed+1, err
		}
	}
	if failed > 0 {
		v.log.Error().Err(cause).Int("blocks", failed).Int64("near_offset", int64(p.start)*blockSize).
			Msg("blocks could not be read and are lost; they give EIO until they are written again")
	}
	return failed == 0
}
