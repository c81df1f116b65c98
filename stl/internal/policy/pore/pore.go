// Package pore is PORE (Wang, Wang, Chai, Wang and Sun): an LRU cache of blocks
// that evicts only from an open region of bands, chosen anew each period, so
// that the buffer behind it gathers many blocks for each rewrite.
package pore

import (
	"cmp"
	"slices"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
	"stld/zbd"
)

// maxMoves bounds the evictions of one job.
const maxMoves = 256

// The blocks that are not evicted are in one of two lists, by the region of their band.
const forbidden, open lru.Class = 0, 1

type band struct {
	writes  int64 // blocks, since the last division
	blocks  int32 // not evicted
	waiting int32 // evicted and not yet rewritten
	open    bool
}

// An evicted block waits for its band's rewrite: in the buffer, or if there is none in its slot.
type pore struct {
	policy.Plain
	cache  *policy.Cache
	scheme string
	span   policy.Span // the part of the main cache that memory allows
	used   int         // of its slots
	cursor int
	marks  policy.Marks
	ages   *lru.Ages
	bands  []band

	region  []int // the open bands
	period  int
	evicted int // in this period

	waiting      *lru.List // bands, by their first evicted block
	waitingCount int
	bufferCursor int

	moves []extent.Extent
	slots []extent.Place
}

// New returns the policy.
func New(c *policy.Cache, settings conf.PORE) policy.Policy {
	slots := min(c.Main.Len(), int(c.MemoryBytes))
	period := int(settings.PeriodBytes / zbd.BlockSize)
	if period == 0 {
		period = cmp.Or(c.Buffer.Len(), slots/5)
	}
	return &pore{
		cache: c, scheme: settings.Scheme, span: policy.Span{From: c.Main.From, To: c.Main.From + slots},
		marks: policy.Marks{Low: 0.94, High: 0.95}, ages: lru.NewAges(c.Map, c.Main.From, slots), bands: make([]band, c.Map.Bands()),
		waiting: lru.NewList(c.Map.Bands()), period: max(1, min(period, slots/2)),
	}
}

func (p *pore) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: int64(p.span.Len()), Slots: p.span.Len()}
}

func (p *pore) Adopt(e extent.Extent) bool {
	p.Entered(e)
	return p.span.Holds(e) || p.cache.Buffer.Holds(e)
}

func (p *pore) Place(start extent.Block, count int32) (extent.Extent, bool) {
	e := p.cache.Map.At(start, start+extent.Block(count))
	if p.span.Overlap(e) > 0 && !p.span.Holds(e) { // it straddles an end of the span
		e.Count = 1
	}
	if !p.span.Holds(e) {
		return p.cache.Free(p.span, &p.cursor, start, e.Count)
	}
	band := p.cache.Map.Band(start)
	for slot := range p.span.Slots(e) {
		p.withdraw(band, slot)
		p.write(band, slot)
	}
	return e, true
}

// write counts a write to a slot that is in no list, and makes it the newest.
func (p *pore) write(number, slot int) {
	band, class := &p.bands[number], forbidden
	band.blocks++
	band.writes++
	if band.open && p.scheme != "lru-band" {
		class = open
	}
	p.ages.Touch(class, slot)
}

// withdraw takes a slot out of its list and counts.
func (p *pore) withdraw(band, slot int) {
	if !p.ages.Has(slot) {
		p.wait(band, -1)
		return
	}
	p.bands[band].blocks--
	p.ages.Remove(slot)
}

func (p *pore) wait(band, blocks int) {
	p.waitingCount += blocks
	p.bands[band].waiting += int32(blocks)
	if p.bands[band].waiting == 0 {
		p.waiting.Remove(band)
	} else if !p.waiting.Has(band) {
		p.waiting.Touch(band)
	}
}

func (p *pore) Entered(e extent.Extent) {
	band := p.cache.Map.Band(e.Start)
	p.wait(band, p.cache.Buffer.Overlap(e))
	p.used += p.span.Overlap(e)
	for slot := range p.span.Slots(e) {
		p.write(band, slot)
	}
}

func (p *pore) Left(e extent.Extent) {
	band := p.cache.Map.Band(e.Start)
	p.wait(band, -p.cache.Buffer.Overlap(e))
	p.used -= p.span.Overlap(e)
	for slot := range p.span.Slots(e) {
		p.withdraw(band, slot)
	}
}

func (p *pore) Load() policy.Load { return p.marks.Load(p.used, p.span.Len()) }

func (p *pore) unevicted() int { return p.ages.Len(open) + p.ages.Len(forbidden) }

// Next evicts into the buffer while it has room, and else rewrites the band that has waited longest.
func (p *pore) Next(bool) policy.Job {
	if p.cache.Buffer.Len() > 0 {
		if moves := p.evictToBuffer(); len(moves) > 0 {
			return policy.Job{Moves: moves}
		}
	} else {
		for p.waitingCount < p.period && p.unevicted() > 0 {
			p.evict(p.period-p.waitingCount, func(extent.Block) {})
		}
	}
	return policy.Clean(p.waiting.Oldest())
}

// Idle writes back what has been evicted, and evicts no more.
func (p *pore) Idle(share float64) policy.Job {
	if float64(p.waitingCount) <= share*float64(cmp.Or(p.cache.Buffer.Len(), p.period)) {
		return policy.Job{}
	}
	return policy.Clean(p.waiting.Oldest())
}

// evictToBuffer returns moves to free slots of the buffer.
func (p *pore) evictToBuffer() []extent.Extent {
	p.moves, p.slots = p.moves[:0], p.slots[:0]
	for cursor := p.bufferCursor; len(p.slots) < min(maxMoves, p.span.Len()/32+1, p.unevicted()); {
		to, ok := p.cache.Free(p.cache.Buffer, &cursor, 0, 1)
		if !ok || len(p.slots) > 0 && to.Place == p.slots[0] {
			break
		}
		p.slots = append(p.slots, to.Place)
	}
	if len(p.slots) == 0 {
		return nil
	}
	p.evict(len(p.slots), func(b extent.Block) { p.moves = append(p.moves, extent.Extent{Start: b, Count: 1}) })
	slices.SortFunc(p.moves, func(a, b extent.Extent) int { return cmp.Compare(a.Start, b.Start) })
	for i := range p.moves {
		p.moves[i].Place, p.bufferCursor = p.slots[i], int(p.slots[i])+1
	}
	return p.moves
}

// Keeps keeps all but the evicted blocks.
func (p *pore) Keeps(e extent.Extent) (int32, bool) { return p.ages.Run(e) }
