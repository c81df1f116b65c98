package zonelog

import (
	"math"
	"slices"
	"sync"

	"stld/internal/extent"
)

// span is a range of places.
type span struct{ from, to extent.Place }

var everywhere = span{0, math.MaxInt64}

func spanOf(e extent.Extent) span { return span{e.Place, e.EndPlace()} }

func (t *table) unitSpan(unit int) span {
	return spanOf(extent.Extent{Count: t.units.Sectors(unit), Place: t.units.Place(unit)})
}

// pins are the places that are being read, an entry for each piece of each running read. A read pins
// them while it still has table.mu. No pinned place is written, and no zone with one is reset.
type pins struct {
	mu       sync.Mutex
	released sync.Cond
	spans    []span
}

func (p *pins) pin(pieces []piece) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, next := range pieces {
		p.spans = append(p.spans, spanOf(next.Extent))
	}
}

func (p *pins) unpin(pieces []piece) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, next := range pieces {
		last := len(p.spans) - 1
		p.spans[slices.Index(p.spans, spanOf(next.Extent))] = p.spans[last]
		p.spans = p.spans[:last]
	}
	p.released.Broadcast()
}

func (p *pins) overlap(s span) bool {
	return slices.ContainsFunc(p.spans, func(pinned span) bool { return pinned.from < s.to && s.from < pinned.to })
}

// pinned reports whether any place of a span is being read.
func (p *pins) pinned(s span) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.overlap(s)
}

// await returns when no place of a span is being read. No new read may be able to reach them.
func (p *pins) await(s span) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.overlap(s) {
		p.released.Wait()
	}
}
