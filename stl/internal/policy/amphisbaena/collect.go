package amphisbaena

import (
	"stld/internal/extent"
	"stld/stl/internal/policy"
)

// maxMoves is the number of evictions from the HFB at which a job ends.
const maxMoves = 64

// Next evicts from the HFB to the LFB, or else cleans a band of the LFB.
func (a *amphisbaena) Next(blocked bool) policy.Job {
	a.endJob()
	hfb, lfb := a.loads()
	if hfb.Clean && !lfb.Clean || blocked && (hfb.Clean || a.lfb.Len() == 0) {
		if moves := a.evict(max(1, min(maxMoves, hfb.Used-hfb.High*99/100))); len(moves) > 0 {
			return policy.Job{Moves: moves}
		}
	}
	return a.collect()
}

// Idle cleans the LFB alone.
func (a *amphisbaena) Idle(share float64) policy.Job {
	a.endJob()
	if float64(a.lfb.Len()) <= share*float64(a.units-a.boundary) {
		return policy.Job{}
	}
	return a.collect()
}

func (a *amphisbaena) endJob() {
	a.releaseUnfilled()
	clear(a.spared)
	a.victim = -1
}

// collect picks the band of the highest weight: its chunks times its fragmentation level.
func (a *amphisbaena) collect() policy.Job {
	a.victim = a.chunks.Best(a.level)
	return policy.Clean(a.victim)
}

// evict returns moves of the oldest LUP blocks. One that needs a new chunk takes the chunk's other LUP blocks along.
func (a *amphisbaena) evict(blocks int) []extent.Extent {
	m, window := a.cache.Map, a.ages.Step
	for a.ages.Len(lup) < window && a.ages.Len(sup) > 0 {
		a.demote()
	}
	a.moves = a.moves[:0]
	var bulk extent.Extent // the last chunk that was filled so
	for victim := range a.ages.Oldest(lup, window, func(band int) bool { return m.Usage(band).Cached > 0 }) {
		unit, mapped := a.lfb.Find(victim)
		switch {
		case bulk.Start <= victim && victim < bulk.End():
		case mapped:
			a.moves = append(a.moves, a.lfb.Extent(unit).Clip(victim, victim+1))
		default:
			unit, ok := a.takeChunk(victim)
			if !ok {
				return a.moves
			}
			bulk = a.lfb.Extent(unit)
			a.evictInto(bulk)
		}
		if len(a.moves) >= blocks {
			break
		}
	}
	return a.moves
}

func (a *amphisbaena) evictInto(chunk extent.Extent) {
	for e := range a.cache.Map.Range(chunk.Start, chunk.End()) {
		for slot := range a.cache.Main.Slots(e) {
			if b := e.Start + extent.Block(slot-int(e.Place)); a.ages.In(lup, slot) {
				a.moves = append(a.moves, chunk.Clip(b, b+1))
			}
		}
	}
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
