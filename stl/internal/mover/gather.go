package mover

import (
	"sort"

	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/zonelog"
)

const (
	// gatherSeconds is the length of one step of reading.
	gatherSeconds = 0.15
)

// Gather reads the short extents of the next bands to be merged in one pass over
// the disk. It is only a copy: whatever it lacks is read when it is needed.
type Gather struct {
	buf []byte

	pieces []zonelog.Piece // by place
	stale  []bool
	read   int // of pieces
}

// plan takes extents that are sorted by place, and fit.
func (g *Gather) Plan(tx *zonelog.Tx, extents []extent.Extent) {
	g.pieces, g.stale, g.read = g.pieces[:0], g.stale[:0], 0
	at := int32(0)
	for _, e := range extents {
		for e.Count > 0 {
			p := tx.Cut(e)
			p.At = at
			g.pieces, g.stale = append(g.pieces, p), append(g.stale, false)
			e, at = e.Skip(p.Count), at+p.Count
		}
	}
}

func (g *Gather) Busy() bool { return g.read < len(g.pieces) }

// step reads the next pieces that are still live, and returns the estimated time. One that cannot be read is left to the mover.
func (g *Gather) Step(tx *zonelog.Tx) (seconds float64) {
	before := extent.Extent{Place: extent.None}
	for ; g.Busy() && seconds < gatherSeconds; g.read++ {
		p := g.pieces[g.read]
		if g.stale[g.read] || tx.Map().At(p.Start, p.End()) != p.Extent {
			g.stale[g.read] = true
			continue
		}
		g.stale[g.read] = tx.IO().Read(p.In(g.buf), p.Extent, p.Salt) != nil
		seconds += cleaner.ReadSeconds(before, p.Extent)
		before = p.Extent
	}
	return seconds
}

// after returns the first piece that ends after a place.
func (g *Gather) after(place extent.Place) int {
	return sort.Search(len(g.pieces), func(i int) bool { return g.pieces[i].EndPlace() > place })
}

// find returns the data of a stored extent, or nil.
func (g *Gather) find(e extent.Extent) []byte {
	i := g.after(e.Place)
	if i >= g.read || g.stale[i] {
		return nil
	}
	p := g.pieces[i]
	if p.Start > e.Start || p.End() < e.End() || p.Clip(e.Start, e.End()) != e {
		return nil
	}
	return zonelog.BlocksOf(g.buf, p.At+int32(e.Start-p.Start), e.Count)
}

func (g *Gather) Has(e extent.Extent) bool { return g.find(e) != nil }

// Forget is called when places have been written.
func (g *Gather) Forget(e extent.Extent) {
	for i := g.after(e.Place); e.Place.Stored() && i < len(g.pieces) && g.pieces[i].Place < e.EndPlace(); i++ {
		g.stale[i] = true
	}
}
