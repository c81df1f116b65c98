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

// minHistoryShare is the least number of ghosts and shadows that there is room for, as a share of the cache's blocks.
const minHistoryShare = 1.0 / 8

// The cache is cut into units of one chunk. Those below the boundary are the
// HFB. When the boundary moves, what lies on the wrong side stays until it leaves.
type amphisbaena struct {
	cache       *policy.Cache
	settings    conf.Amphisbaena
	chunk       int // blocks
	units       int
	boundary    int
	memoryBytes int64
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
	fresh     []int // units taken by the last Place or job, so at most maxMoves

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
	hfbBlocks := a.share(settings.HFBMax) * a.chunk
	a.memoryBytes = int64(a.units)*policy.BucketBytes + int64(hfbBlocks)
	a.classifier = classifier{
		sizes: make([]int32, settings.Window), ages: lru.NewAges(c.Map, c.Main.From, hfbBlocks),
		history: newHistory(min(hfbBlocks, int((c.MemoryBytes-a.memoryBytes)/recordBytes))),
	}
	a.memoryBytes += int64(len(a.history)) * ways * recordBytes
	a.written = bitmap.New(a.units)
	a.lfb = policy.NewBuckets(c, int32(a.chunk), a.units)
	a.lfb.Taken = func(unit int) { a.countChunk(unit, 1) }
	a.lfb.Released = func(unit int) { a.countChunk(unit, -1) }
	a.setBoundary(a.share(settings.HFBMin))
	return a, nil
}

// unitBytes is the least memory for a unit: a byte for each block that the HFB may hold, and some history.
func (a *amphisbaena) unitBytes() int64 {
	return policy.BucketBytes + int64(math.Ceil((a.settings.HFBMax+minHistoryShare*recordBytes)*float64(a.chunk)))
}

func (a *amphisbaena) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: a.memoryBytes, Slots: a.units * a.chunk}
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
	shrinks := units < a.boundary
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
	a.maxSUP = int((1 - a.settings.Lambda) * float64(a.boundary*a.chunk))
	a.ages.Step = max(1, a.boundary*a.chunk/lru.Steps)
	if shrinks {
		a.prune()
	}
}

func (a *amphisbaena) unitOf(slot extent.Place) int {
	return (int(slot) - a.cache.Main.From) / a.chunk
}

// hfb is the slots of an HFB of so many units.
func (a *amphisbaena) hfb(units int) policy.Span {
	return policy.Span{From: a.cache.Main.From, To: a.lfb.Slot(units)}
}

// Adopt takes what lies like a chunk for one, and widens the HFB over the rest.
func (a *amphisbaena) Adopt(e extent.Extent) bool {
	all := true
	for part := range a.lfb.Parts(e) {
		if !a.hfb(a.share(a.settings.HFBMin)).Holds(part) && a.lfb.Adopt(part) {
			continue
		}
		if !a.hfb(a.share(a.settings.HFBMax)).Holds(part) {
			all = false
			continue
		}
		a.setBoundary(max(a.boundary, a.unitOf(part.EndPlace()-1)+1))
		a.Entered(part)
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
	a.releaseUnfilled()
	e := a.cache.Map.At(start, start+extent.Block(count))
	count, resident := a.ages.Run(e)
	e = e.First(count)
	if resident {
		for slot := range a.cache.Main.Slots(e) {
			a.hit(slot)
		}
		a.markWritten(e)
		return e, true
	}
	if a.hot {
		return a.placeHot(start, count)
	}
	if a.recall(start) == unknown {
		return a.placeCold(start, count)
	}
	known := int32(1)
	for known < count && a.recall(start+extent.Block(known)) != unknown {
		known++
	}
	return a.placeHot(start, known)
}

func (a *amphisbaena) markWritten(e extent.Extent) {
	a.written.AddRange(a.unitOf(e.Place), a.unitOf(e.EndPlace()-1)+1)
}

// placeHot finds slots of the HFB that are in no chunk.
func (a *amphisbaena) placeHot(start extent.Block, count int32) (extent.Extent, bool) {
	span := a.hfb(a.boundary)
	for first := -1; a.residents() < span.Len(); {
		e, ok := a.cache.Free(span, &a.hfbCursor, start, count)
		unit := a.unitOf(e.Place)
		if !ok || unit == first { // once round
			break
		}
		if !a.lfb.InUse(unit) {
			e = e.First(int32(min(a.lfb.Slot(unit+1)-int(e.Place), span.Len()-a.residents())))
			a.hfbCursor = int(e.EndPlace())
			a.markWritten(e)
			return e, true
		}
		a.hfbCursor = a.lfb.Slot(unit + 1)
		if first < 0 {
			first = unit
		}
	}
	return extent.Extent{}, false
}

// takeChunk gives the chunk of a block a unit of the LFB.
func (a *amphisbaena) takeChunk(b extent.Block) (unit int, ok bool) {
	unit, ok = a.lfb.Take(b, a.boundary)
	if ok {
		a.fresh = append(a.fresh, unit)
	}
	return unit, ok
}

// releaseUnfilled frees the units whose blocks never came, as after an error of the device.
func (a *amphisbaena) releaseUnfilled() {
	for _, unit := range a.fresh {
		a.lfb.ReleaseEmpty(unit)
	}
	a.fresh = a.fresh[:0]
}

// placeCold sends blocks with no history to the LFB, and remembers them as shadows.
func (a *amphisbaena) placeCold(start extent.Block, count int32) (extent.Extent, bool) {
	unit, ok := a.lfb.Find(start)
	if !ok {
		unit, ok = a.takeChunk(start)
	}
	if !ok {
		return extent.Extent{}, false
	}
	if a.lfb.Band(unit) == a.victim {
		a.spared[unit] = true
	}
	e := a.lfb.Extent(unit).Clip(start, start+extent.Block(count))
	since, now := a.ages.OldestTime(sup), a.ages.Now()
	for b := start; b < e.End(); b++ {
		if b > start && a.history.find(b, since, now) != unknown {
			return e.Clip(start, b), true
		}
		a.history.add(b, shadow, now)
	}
	return e, true
}

func (a *amphisbaena) Entered(e extent.Extent) {
	a.levels[a.cache.Map.Band(e.Start)] = level{}
	a.lfb.Entered(e)
	for part, unit := range a.lfb.Parts(e) {
		for i := 0; unit < 0 && i < int(part.Count); i++ {
			a.admit(part.Start+extent.Block(i), int(part.Place)+i)
		}
	}
}

func (a *amphisbaena) Left(e extent.Extent) {
	a.levels[a.cache.Map.Band(e.Start)] = level{}
	a.lfb.Left(e)
	for i := range int(e.Count) {
		if slot := int(e.Place) + i; a.ages.Has(slot) {
			a.evicted(e.Start+extent.Block(i), slot)
		}
	}
}

func (a *amphisbaena) loads() (hfb, lfb policy.Load) {
	return a.hfbMarks.Load(a.residents(), (a.boundary-a.misplaced)*a.chunk), a.lfbMarks.Load(a.lfb.Len()*a.chunk, (a.units-a.boundary)*a.chunk)
}

func (a *amphisbaena) Load() policy.Load {
	hfb, lfb := a.loads()
	if hfb.Clean && !lfb.Clean {
		return hfb
	}
	return lfb
}
