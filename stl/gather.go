package stl

import (
	"sort"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
)

const (
	maxGatherBlocks = 4096 // 16 MiB
	// gatherSeconds is the length of one step of reading.
	gatherSeconds = 0.15
)

// gather reads the short extents of the next bands to be merged in one pass over
// the disk. It is only a copy: whatever it lacks is read when it is needed. It belongs to the turn.
type gather struct {
	table *table
	io    *blockio.IO
	buf   []byte

	pieces []piece // by place
	stale  []bool
	read   int // of pieces
}

func (g *gather) capacity() int32 { return int32(len(g.buf) / blockSize) }

// plan takes extents that are sorted by place, and fit.
func (g *gather) plan(extents []extent.Extent) {
	g.pieces, g.stale, g.read = g.pieces[:0], g.stale[:0], 0
	at := int32(0)
	for _, e := range extents {
		for e.Count > 0 {
			p := g.table.cut(e)
			p.at = at
			g.pieces, g.stale = append(g.pieces, p), append(g.stale, false)
			e, at = e.Skip(p.Count), at+p.Count
		}
	}
}

func (g *gather) busy() bool { return g.read < len(g.pieces) }

// step reads the next pieces that are still live, and returns the estimated time. One that cannot be read is left to the mover.
func (g *gather) step() (seconds float64) {
	before := extent.Extent{Place: extent.None}
	for ; g.busy() && seconds < gatherSeconds; g.read++ {
		p := g.pieces[g.read]
		if g.stale[g.read] || g.table.extents.At(p.Start, p.End()) != p.Extent {
			g.stale[g.read] = true
			continue
		}
		g.stale[g.read] = g.io.Read(p.in(g.buf), p.Extent, p.salt) != nil
		seconds += cleaner.ReadSeconds(before, p.Extent)
		before = p.Extent
	}
	return seconds
}

// after returns the first piece that ends after a place.
func (g *gather) after(place extent.Place) int {
	return sort.Search(len(g.pieces), func(i int) bool { return g.pieces[i].EndPlace() > place })
}

// find returns the data of a stored extent, or nil.
func (g *gather) find(e extent.Extent) []byte {
	i := g.after(e.Place)
	if i >= g.read || g.stale[i] {
		return nil
	}
	p := g.pieces[i]
	if p.Start > e.Start || p.End() < e.End() || p.Clip(e.Start, e.End()) != e {
		return nil
	}
	return blocksOf(g.buf, p.at+int32(e.Start-p.Start), e.Count)
}

func (g *gather) has(e extent.Extent) bool { return g.find(e) != nil }

// forget is called when places have been written.
func (g *gather) forget(e extent.Extent) {
	for i := g.after(e.Place); e.Place.Stored() && i < len(g.pieces) && g.pieces[i].Place < e.EndPlace(); i++ {
		g.stale[i] = true
	}
}
