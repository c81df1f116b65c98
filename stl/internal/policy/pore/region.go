package pore

import (
	"cmp"
	"slices"

	"stld/stl/internal/lru"
)

// victim picks the next block to evict. There must be one.
func (p *pore) victim() int {
	switch {
	case p.scheme == "lru":
		return p.recency.Oldest()
	case p.scheme == "lru-band":
		if p.region.Len() == 0 {
			p.openOldestBand()
		}
		return p.region.Oldest()
	case p.region.Len() == 0 || p.evicted >= p.period:
		p.divide()
	}
	p.evicted++
	return p.region.Oldest()
}

// openOldestBand lines up, for LRU-band, the whole band of the oldest block.
func (p *pore) openOldestBand() {
	m := p.cache.Map
	band := m.Band(p.blocks.Block(p.recency.Oldest()))
	for e := range m.Range(m.Start(band), m.Start(band+1)) {
		for b := e.Start; b < e.End() && p.span.Overlap(e) > 0; b++ {
			if id := p.blocks.Find(b); id != lru.None && p.recency.Has(id) {
				p.region.Touch(id)
			}
		}
	}
}

// cost ranks a band for the open region: the lowest comes first.
func (p *pore) cost(number int) float64 {
	b := &p.bands[number]
	coverage, popularity := float64(b.blocks), float64(b.writes+1)/float64(b.blocks)
	switch p.scheme {
	case "cf":
		return -coverage
	case "pf":
		return popularity
	}
	return popularity / coverage
}

// divide opens the best bands, until they hold a period's worth of blocks.
func (p *pore) divide() {
	p.order, p.evicted = p.order[:0], 0
	for number := range p.bands {
		if p.bands[number].open = false; p.bands[number].blocks > 0 {
			p.order = append(p.order, number)
		}
	}
	slices.SortFunc(p.order, func(a, b int) int { return cmp.Or(cmp.Compare(p.cost(a), p.cost(b)), a-b) })
	for i, blocks := 0, 0; i < len(p.order) && blocks < p.period; i++ {
		p.bands[p.order[i]].open = true
		blocks += int(p.bands[p.order[i]].blocks)
	}
	for number := range p.bands {
		p.bands[number].writes = 0
	}
	for id := p.recency.Oldest(); id != lru.None; id = p.recency.Newer(id) {
		if p.bands[p.cache.Map.Band(p.blocks.Block(id))].open {
			p.region.Touch(id)
		} else {
			p.region.Remove(id)
		}
	}
}
