package stl

import (
	"cmp"
	"slices"

	"stld/metadata"
)

const (
	maxGatherBlocks = 4096 // 16 MiB
	// maxRunBlocks is the longest read of a sweep.
	maxRunBlocks = 256
	// gatherSeconds is the length of one step of a sweep.
	gatherSeconds = 2 * maxStepBlocks * blockSeconds
)

type gathered struct {
	slot      metadata.Place
	count, at int32 // at: in the buffer
	stale     bool
}

// gather reads the extents of the next bands to be cleaned in one sweep
// over the cache, in address order. It is only a copy of slots: whatever it
// lacks is read when it is needed. It belongs to the turn.
type gather struct {
	buf  []byte
	runs []gathered // by slot
	read int        // of runs
	// The sweep covers bands, the last of them as far as end.
	bands []int
	end   metadata.Block
}

func (g *gather) reset() { g.runs, g.read, g.bands = g.runs[:0], 0, g.bands[:0] }

func (g *gather) covers(band int, at metadata.Block) bool {
	i := slices.Index(g.bands, band)
	return i >= 0 && (i < len(g.bands)-1 || at < g.end)
}

// after returns the first run that ends after a slot.
func (g *gather) after(slot metadata.Place) int {
	i, _ := slices.BinarySearchFunc(g.runs, slot, func(r gathered, slot metadata.Place) int {
		if r.slot+metadata.Place(r.count) <= slot {
			return -1
		}
		return 1
	})
	return i
}

// find returns the data of a piece, or nil.
func (g *gather) find(p piece) []byte {
	if p.source != inCache {
		return nil
	}
	slot := metadata.Place(p.address)
	first := g.after(slot)
	// Runs that touch in the cache also touch in the buffer.
	for i, at := first, slot; i < g.read && !g.runs[i].stale && g.runs[i].slot <= at; i++ {
		if at = g.runs[i].slot + metadata.Place(g.runs[i].count); at >= slot+metadata.Place(p.count) {
			return blocksOf(g.buf, g.runs[first].at+int32(slot-g.runs[first].slot), p.count)
		}
	}
	return nil
}

// invalidate is called before slots are written.
func (g *gather) invalidate(e metadata.Extent) {
	for i := g.after(e.Place); i < len(g.runs) && g.runs[i].slot < e.Place+metadata.Place(e.Count); i++ {
		g.runs[i].stale = true
	}
}

// planSweep lists what to gather for bands, the first of them from block from on.
func (v *Volume) planSweep(bands []int, from metadata.Block, keeps keeper) {
	g, room := &v.gather, int32(len(v.gather.buf)/blockSize)
	g.reset()
sweep:
	for _, band := range bands {
		if slices.Contains(g.bands, band) { // lined up twice; runs must not overlap
			continue
		} else if len(g.bands) > 0 {
			from = v.table.Start(band)
		}
		g.bands, g.end = append(g.bands, band), v.table.Start(band+1)
		for e := range v.leaving(from, g.end, keeps) {
			for at := e.Start; at < e.End() && e.Place.Cached(); {
				run := e.Clip(at, at+metadata.Block(min(maxRunBlocks, v.limits.step)))
				if room -= run.Count; room < 0 {
					g.end = at
					break sweep
				}
				g.runs, at = append(g.runs, gathered{slot: run.Place, count: run.Count}), run.End()
			}
		}
	}
	slices.SortFunc(g.runs, func(a, b gathered) int { return cmp.Compare(a.slot, b.slot) })
	joined, at := g.runs[:0], int32(0)
	for _, r := range g.runs {
		if n := len(joined) - 1; n >= 0 && joined[n].slot+metadata.Place(joined[n].count) == r.slot && joined[n].count+r.count <= maxRunBlocks {
			joined[n].count += r.count
		} else {
			joined = append(joined, gathered{slot: r.slot, count: r.count, at: at})
		}
		at += r.count
	}
	g.runs = joined
}

// sweep reads one step's worth. A run that cannot be read is left for fetch to deal with.
func (v *Volume) sweep() {
	g, seconds := &v.gather, 0.0
	for first := g.read; g.read < len(g.runs); g.read++ {
		r := &g.runs[g.read]
		cost := seekSeconds
		if g.read > first {
			before := g.runs[g.read-1]
			cost = min(cost, float64(r.slot-before.slot-metadata.Place(before.count))*blockSeconds)
		}
		if cost += float64(r.count) * blockSeconds; seconds+cost > gatherSeconds && g.read > first {
			break
		}
		seconds += cost
		r.stale = v.media.ReadSlots(blocksOf(g.buf, r.at, r.count), r.slot) != nil
	}
	v.cleaner.spent += seconds
}
