// Package amphisbaena is Amphisbaena: a high-frequency buffer (HFB) of single
// blocks for what is often rewritten, and a low-frequency buffer (LFB) of chunks
// for the rest, which alone is cleaned into the bands.
package amphisbaena

import (
	"fmt"
	"math"

	"stld/conf"
	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
	"stld/zbd"
)

// The cache is cut into units of one chunk. Those below the boundary are the
// HFB. When the boundary moves, what lies on the wrong side stays until it leaves.
type amphisbaena struct {
	cache    *policy.Cache
	settings conf.Amphisbaena
	chunk    int // blocks
	units    int
	boundary int
	classifier

	hfbMarks, lfbMarks policy.Marks
	hfbCursor          int
	written            bitmap.Bitmap // units whose HFB blocks were written in this period
	requests           int           // in this period

	lfb    *policy.Buckets
	chunks policy.Tally // of each band
	levels []level      // of each band
	// misplaced counts the chunks below the boundary.
	misplaced int

	victim int
	spared map[int]bool // the victim's units that were written during its collection
	moves  []extent.Extent
}

// New returns the policy.
func New(c *policy.Cache, settings conf.Amphisbaena) (policy.Policy, error) {
	a := &amphisbaena{
		cache: c, settings: settings, chunk: min(int(settings.ChunkBytes/zbd.BlockSize), int(c.Map.BandBlocks())),
		hfbMarks: policy.Marks{Low: 0.97, High: 0.98}, lfbMarks: policy.Marks{Low: 0.90, High: 0.95},
		chunks: policy.NewTally(c.Map.Bands()), levels: make([]level, c.Map.Bands()), spared: map[int]bool{}, victim: -1,
	}
	if a.units = min(c.Main.Len()/a.chunk, int(c.MemoryBytes/a.unitBytes())); a.units < 2 {
		return nil, fmt.Errorf("two chunks of %d KiB do not fit in the cache and its memory. Lower chunk_size under [cache.amphisbaena]", a.chunk*4)
	}
	a.classifier = newClassifier(settings.Window, a.share(settings.HFBMax)*a.chunk)
	a.written = bitmap.New(a.units)
	a.lfb = policy.NewBuckets(c, int32(a.chunk), a.units)
	a.lfb.Taken = func(unit int) { a.countChunk(unit, 1) }
	a.lfb.Released = func(unit int) { a.countChunk(unit, -1) }
	a.setBoundary(a.share(settings.HFBMin))
	return a, nil
}

// unitBytes is the memory for a unit: each block that the HFB may hold has an entry, and so has one that left.
func (a *amphisbaena) unitBytes() int64 {
	return policy.BucketBytes + int64(2*a.settings.HFBMax*float64(a.chunk)*lru.EntryBytes)
}

func (a *amphisbaena) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: int64(a.units) * a.unitBytes(), Slots: a.units * a.chunk}
}

// share is a part of the units that leaves both buffers some.
func (a *amphisbaena) share(part float64) int {
	return min(max(1, int(math.Round(part*float64(a.units)))), a.units-1)
}

func (a *amphisbaena) countChunk(unit, sign int) {
	a.chunks.Add(a.lfb.Band(unit), int32(sign))
	delete(a.spared, unit)
	if unit < a.boundary {
		a.misplaced += sign
	}
}

func (a *amphisbaena) setBoundary(units int) {
	units = min(max(units, a.share(a.settings.HFBMin)), a.share(a.settings.HFBMax))
	for ; a.boundary < units; a.boundary++ {
		if a.lfb.InUse(a.boundary) {
			a.misplaced++
		}
	}
	for ; a.boundary > units; a.boundary-- {
		if a.lfb.InUse(a.boundary - 1) {
			a.misplaced--
		}
	}
	a.limitSUP(int((1 - a.settings.Lambda) * float64(a.boundary*a.chunk)))
}

func (a *amphisbaena) unitOf(slot extent.Place) int {
	return (int(slot) - a.cache.Main.From) / a.chunk
}

func (a *amphisbaena) Adopt(e extent.Extent) bool {
	all := true
	for part := range a.lfb.Parts(e) {
		hfb := policy.Span{From: a.cache.Main.From, To: a.lfb.Slot(a.boundary)}
		if !hfb.Holds(part) {
			all = a.lfb.Adopt(part) && all
			continue
		}
		for i := range part.Count {
			a.admit(part.Start+extent.Block(i), part.Place+extent.Place(i))
		}
	}
	return all
}

// Request is the first phase of classification. Each period it also moves the boundary.
func (a *amphisbaena) Request(blocks int32) {
	a.label(blocks)
	if a.requests++; a.requests < a.settings.Period {
		return
	}
	units := a.boundary
	if a.ghostHits > a.chunk {
		units += (a.ghostHits + a.chunk/2) / a.chunk
	} else {
		for units > 0 && !a.written.Has(units-1) {
			units--
		}
	}
	a.setBoundary(units)
	a.requests, a.ghostHits = 0, 0
	clear(a.written)
}

func (a *amphisbaena) Place(start extent.Block, count int32) (extent.Extent, bool) {
	id := a.blocks.Find(start)
	if id == lru.None && !a.hot {
		return a.placeCold(start, count)
	}
	var slot extent.Place
	if id != lru.None && a.blocks.Value(id).role.resident() {
		slot = a.blocks.Value(id).slot
		a.hit(id)
	} else if free, ok := a.freeSlot(); ok {
		slot = free
		a.admit(start, slot)
	} else {
		return extent.Extent{}, false
	}
	a.written.Add(a.unitOf(slot))
	return extent.Extent{Start: start, Count: 1, Place: slot}, true
}

// freeSlot finds a slot of the HFB that is in no chunk.
func (a *amphisbaena) freeSlot() (extent.Place, bool) {
	span := policy.Span{From: a.cache.Main.From, To: a.lfb.Slot(a.boundary)}
	for first := -1; a.residents < span.Len(); {
		e, ok := a.cache.Free(span, &a.hfbCursor, 0, 1)
		unit := a.unitOf(e.Place)
		if !ok || !a.lfb.InUse(unit) {
			return e.Place, ok
		}
		if a.hfbCursor = a.lfb.Slot(unit + 1); unit == first { // once round
			break
		} else if first < 0 {
			first = unit
		}
	}
	return 0, false
}

// chunkFor returns the unit of a block's chunk, which it takes if there is none.
func (a *amphisbaena) chunkFor(b extent.Block) (unit int, ok bool) {
	if unit, ok = a.lfb.Find(b); !ok {
		unit, ok = a.lfb.Take(b, a.boundary)
	}
	return unit, ok
}

// placeCold sends blocks with no history to the LFB, and remembers them as shadows.
func (a *amphisbaena) placeCold(start extent.Block, count int32) (extent.Extent, bool) {
	unit, ok := a.chunkFor(start)
	if !ok {
		return extent.Extent{}, false
	}
	if a.lfb.Band(unit) == a.victim {
		a.spared[unit] = true
	}
	e := a.lfb.Extent(unit).Clip(start, start+extent.Block(count))
	for b := start; b < e.End(); b++ {
		if b > start && a.blocks.Find(b) != lru.None {
			return e.Clip(start, b), true
		}
		a.shadow(b)
	}
	return e, true
}

func (a *amphisbaena) Entered(e extent.Extent) {
	a.levels[a.cache.Map.Band(e.Start)] = level{}
	a.lfb.Entered(e)
}

func (a *amphisbaena) Left(e extent.Extent) {
	a.levels[a.cache.Map.Band(e.Start)] = level{}
	a.lfb.Left(e)
	for i := range e.Count {
		if id := a.blocks.Find(e.Start + extent.Block(i)); id != lru.None {
			if k := a.blocks.Value(id); k.role.resident() && k.slot == e.Place+extent.Place(i) {
				a.evicted(id)
			}
		}
	}
}

func (a *amphisbaena) loads() (hfb, lfb policy.Load) {
	return a.hfbMarks.Load(a.residents, (a.boundary-a.misplaced)*a.chunk), a.lfbMarks.Load(a.lfb.Len()*a.chunk, (a.units-a.boundary)*a.chunk)
}

func (a *amphisbaena) Load() policy.Load {
	hfb, lfb := a.loads()
	if hfb.Clean && !lfb.Clean {
		return hfb
	}
	return lfb
}
