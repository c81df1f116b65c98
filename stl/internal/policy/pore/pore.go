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

type block struct {
	// evicted marks, when there is no buffer, a block that waits in its slot for its band's rewrite.
	evicted bool
}

type band struct {
	blocks  int32 // not evicted
	writes  int64 // blocks, since the last division
	waiting int32 // evicted and not yet rewritten
	open    bool
}

type pore struct {
	policy.Plain
	cache  *policy.Cache
	scheme string
	span   policy.Span // the part of the main cache that memory allows
	cursor int
	marks  policy.Marks
	blocks *lru.Table[block]
	bands  []band

	recency *lru.List // all blocks that are not evicted
	region  *lru.List // those of them that may be
	period  int
	evicted int // in this period

	waiting      *lru.List // bands, by their first evicted block
	waitingCount int
	bufferCursor int

	order []int
	moves []extent.Extent
	slots []extent.Place
}

// New returns the policy.
func New(c *policy.Cache, settings conf.PORE) policy.Policy {
	slots := min(c.Main.Len(), int(c.MemoryBytes/lru.EntryBytes))
	period := int(settings.PeriodBytes / zbd.BlockSize)
	if period == 0 {
		period = cmp.Or(c.Buffer.Len(), slots/5)
	}
	return &pore{
		cache: c, scheme: settings.Scheme, span: policy.Span{From: c.Main.From, To: c.Main.From + slots},
		marks: policy.Marks{Low: 0.94, High: 0.95}, blocks: lru.NewTable[block](slots), bands: make([]band, c.Map.Bands()),
		recency: lru.NewList(slots), region: lru.NewList(slots), waiting: lru.NewList(c.Map.Bands()),
		period: max(1, min(period, slots/2)),
	}
}

func (p *pore) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: int64(p.span.Len()) * lru.EntryBytes, Slots: p.span.Len()}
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
	for b := e.Start; b < e.End(); b++ {
		if id := p.blocks.Find(b); id != lru.None {
			p.withdraw(id)
			p.write(id)
		}
	}
	return e, true
}

// write counts a write to a block that is in no list, and makes it the newest.
func (p *pore) write(id int) {
	k, band := p.blocks.Value(id), &p.bands[p.cache.Map.Band(p.blocks.Block(id))]
	k.evicted = false
	band.blocks++
	band.writes++
	p.recency.Touch(id)
	if band.open {
		p.region.Touch(id)
	}
}

// withdraw takes a block out of its lists and counts.
func (p *pore) withdraw(id int) {
	k, band := p.blocks.Value(id), p.cache.Map.Band(p.blocks.Block(id))
	if k.evicted {
		p.wait(band, -1)
		return
	}
	p.bands[band].blocks--
	p.recency.Remove(id)
	p.region.Remove(id)
}

func (p *pore) wait(band, blocks int) {
	p.waitingCount += blocks
	if p.bands[band].waiting += int32(blocks); p.bands[band].waiting == 0 {
		p.waiting.Remove(band)
	} else if !p.waiting.Has(band) {
		p.waiting.Touch(band)
	}
}

func (p *pore) Entered(e extent.Extent) {
	p.wait(p.cache.Map.Band(e.Start), p.cache.Buffer.Overlap(e))
	for slot := max(int(e.Place), p.span.From); slot < min(int(e.Place)+int(e.Count), p.span.To); slot++ {
		id := p.blocks.Add(e.Start + extent.Block(slot-int(e.Place)))
		p.write(id)
	}
}

func (p *pore) Left(e extent.Extent) {
	p.wait(p.cache.Map.Band(e.Start), -p.cache.Buffer.Overlap(e))
	for slot := max(int(e.Place), p.span.From); slot < min(int(e.Place)+int(e.Count), p.span.To); slot++ {
		id := p.blocks.Find(e.Start + extent.Block(slot-int(e.Place)))
		p.withdraw(id)
		p.blocks.Delete(id)
	}
}

func (p *pore) Load() policy.Load { return p.marks.Load(p.blocks.Len(), p.span.Len()) }

// Next evicts into the buffer while it has room, and else rewrites the band that has waited longest.
func (p *pore) Next(bool) policy.Job {
	if p.cache.Buffer.Len() > 0 {
		if p.evictToBuffer(); len(p.moves) > 0 {
			return policy.Job{Moves: p.moves}
		}
	} else {
		for p.waitingCount < p.period && p.recency.Len() > 0 {
			id := p.victim()
			p.withdraw(id)
			p.blocks.Value(id).evicted = true
			p.wait(p.cache.Map.Band(p.blocks.Block(id)), 1)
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

// evictToBuffer fills moves, and stops where the open region must change.
func (p *pore) evictToBuffer() {
	p.moves, p.slots = p.moves[:0], p.slots[:0]
	for range min(maxMoves, p.span.Len()/32+1, p.recency.Len()) {
		to, ok := p.cache.Free(p.cache.Buffer, &p.bufferCursor, 0, 1)
		if !ok || len(p.slots) > 0 && to.Place == p.slots[0] {
			break
		}
		id := p.victim()
		p.moves, p.slots = append(p.moves, extent.Extent{Start: p.blocks.Block(id), Count: 1}), append(p.slots, to.Place)
		p.region.Remove(id)
		p.recency.Touch(id) // out of the way until it has Left
		if p.scheme != "lru" && p.region.Len() == 0 || p.evicted >= p.period {
			break
		}
	}
	slices.SortFunc(p.moves, func(a, b extent.Extent) int { return cmp.Compare(a.Start, b.Start) })
	for i, slot := range p.slots {
		p.moves[i].Place = slot
	}
}

// Keeps keeps all but the evicted blocks.
func (p *pore) Keeps(e extent.Extent) (int32, bool) {
	if !e.Place.Cached() || p.cache.Buffer.Holds(e) {
		return e.Count, false
	}
	keeps := func(b extent.Block) bool {
		id := p.blocks.Find(b)
		return id != lru.None && !p.blocks.Value(id).evicted
	}
	n, keep := int32(1), keeps(e.Start)
	for n < e.Count && keeps(e.Start+extent.Block(n)) == keep {
		n++
	}
	return n, keep
}
