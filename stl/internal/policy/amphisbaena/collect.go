package amphisbaena

import (
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
)

// maxMoves is the number of evictions from the HFB at which a job ends.
const maxMoves = 64

// Next evicts from the HFB to the LFB, or else cleans a band of the LFB.
func (a *amphisbaena) Next(blocked bool) policy.Job {
	for _, move := range a.moves { // a chunk whose blocks could not be read
		if unit, ok := a.lfb.Find(move.Start); ok {
			a.lfb.ReleaseEmpty(unit)
		}
	}
	a.moves = a.moves[:0]
	clear(a.spared)
	a.victim = -1
	hfb, lfb := a.loads()
	if hfb.Clean && !lfb.Clean || blocked && (hfb.Clean || a.lfb.Len() == 0) {
		if a.evict(max(1, min(maxMoves, hfb.Used-hfb.High*99/100))); len(a.moves) > 0 {
			return policy.Job{Moves: a.moves}
		}
	}
	a.victim = a.chunks.Best(a.level)
	return policy.Clean(a.victim)
}

// evict moves the oldest LUP blocks. One that needs a new chunk takes the chunk's other LUP blocks along.
func (a *amphisbaena) evict(blocks int) {
	if a.filter.Len() == 0 && a.sups > 0 {
		a.prune()
		a.demote(a.stack.Oldest())
	}
	move := func(b extent.Block, unit int) {
		if !slices.ContainsFunc(a.moves, func(e extent.Extent) bool { return e.Start == b }) {
			a.moves = append(a.moves, a.lfb.Extent(unit).Clip(b, b+1))
		}
	}
	for id := a.filter.Oldest(); id != lru.None && len(a.moves) < blocks; id = a.filter.Newer(id) {
		victim := a.blocks.Block(id)
		if unit, ok := a.lfb.Find(victim); ok {
			move(victim, unit)
			continue
		}
		unit, ok := a.chunkFor(victim)
		if !ok {
			return
		}
		for b, end := a.lfb.Bounds(victim); b < end; b++ {
			if other := a.blocks.Find(b); other != lru.None && a.filter.Has(other) {
				move(b, unit)
			}
		}
	}
}

// Idle cleans the LFB alone.
func (a *amphisbaena) Idle(share float64) policy.Job {
	clear(a.spared)
	if a.victim = -1; float64(a.lfb.Len()) > share*float64(a.units-a.boundary) {
		a.victim = a.chunks.Best(a.level)
	}
	return policy.Clean(a.victim)
}

// Keeps keeps the HFB, and gives way to writes: a chunk written during the collection stays.
func (a *amphisbaena) Keeps(e extent.Extent) (int32, bool) {
	for part, unit := range a.lfb.Parts(e) {
		if e.Place.Cached() {
			return part.Count, unit < 0 || a.spared[unit]
		}
	}
	return e.Count, false
}
