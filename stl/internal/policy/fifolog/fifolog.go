// Package fifolog is the baseline of the μCache and Amphisbaena papers: the cache
// is a circular log, and the band of its oldest block is cleaned. It is for
// replay, and expects an empty cache.
package fifolog

import (
	"stld/internal/extent"
	"stld/stl/internal/policy"
)

const slotBytes = 4

type log struct {
	policy.Plain
	cache      *policy.Cache
	inPlace    bool
	owners     []int32 // for each slot, the band of its block plus one, or 0
	tail, head int     // they only rise
	marks      policy.Marks
}

// New returns an E-region, which only appends, or with inPlace a log whose blocks are overwritten where they lie.
func New(c *policy.Cache, inPlace bool) policy.Policy {
	slots := min(c.Main.Len(), int(c.MemoryBytes/slotBytes))
	return &log{cache: c, inPlace: inPlace, owners: make([]int32, slots), marks: policy.Marks{Low: 0.90, High: 0.95}}
}

func (l *log) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: int64(len(l.owners)) * slotBytes}
}

func (l *log) Adopt(extent.Extent) bool { return false }

func (l *log) Place(start extent.Block, count int32) (extent.Extent, bool) {
	if l.inPlace {
		e := l.cache.Map.At(start, start+extent.Block(count))
		if count = e.Count; e.Place.Cached() {
			return e, true
		}
	}
	at := l.head % len(l.owners)
	n := min(int(count), len(l.owners)-at, len(l.owners)-l.used())
	l.head += n
	return extent.Extent{Start: start, Count: int32(n), Place: extent.Place(l.cache.Main.From + at)}, n > 0
}

func (l *log) own(e extent.Extent, owner int32) {
	for i := range int(e.Count) {
		l.owners[int(e.Place)-l.cache.Main.From+i] = owner
	}
}

func (l *log) Entered(e extent.Extent) { l.own(e, int32(l.cache.Map.Band(e.Start))+1) }

func (l *log) Left(e extent.Extent) { l.own(e, 0) }

// used counts dead slots too, until the tail has passed them.
func (l *log) used() int {
	for l.tail < l.head && l.owners[l.tail%len(l.owners)] == 0 {
		l.tail++
	}
	return l.head - l.tail
}

func (l *log) Load() policy.Load { return l.marks.Load(l.used(), len(l.owners)) }

func (l *log) Next(bool) policy.Job {
	if l.used() == 0 {
		return policy.Job{}
	}
	return policy.Clean(int(l.owners[l.tail%len(l.owners)]) - 1)
}
