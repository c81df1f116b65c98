package pore

import (
	"cmp"
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/lru"
)

// sweepsPerPeriod is how often the open region is swept for its oldest blocks in a period, at most.
const sweepsPerPeriod = 16

// evict gives up from one block to a limit, oldest first, and stops where the open region must change. There must be one.
func (p *pore) evict(limit int, evicted func(extent.Block)) {
	class, mayHold := open, p.isOpen
	switch p.scheme {
	case "lru":
		class, mayHold = forbidden, p.hasBlocks
	case "lru-band":
		if p.ages.Len(open) == 0 {
			p.openOldestBand()
		}
	default:
		if p.ages.Len(open) == 0 || p.evicted >= p.period {
			p.divide()
		}
		limit = min(limit, p.period-p.evicted)
	}
	for limit > 0 && p.ages.Len(class) > 0 {
		for block, slot := range p.ages.Oldest(class, p.window(), mayHold) {
			band := p.cache.Map.Band(block)
			p.withdraw(band, slot)
			p.wait(band, 1)
			evicted(block)
			p.evicted++
			limit--
			if limit == 0 {
				break
			}
		}
	}
}

func (p *pore) window() int { return max(1, p.period/sweepsPerPeriod) }

func (p *pore) isOpen(band int) bool { return p.bands[band].open && p.hasBlocks(band) }

func (p *pore) hasBlocks(band int) bool { return p.bands[band].blocks > 0 }

// assign puts a band and its blocks in a region.
func (p *pore) assign(band int, class lru.Class) {
	p.bands[band].open = class == open
	if !p.hasBlocks(band) {
		return
	}
	m := p.cache.Map
	for e := range m.Range(m.Start(band), m.Start(band+1)) {
		for slot := range p.span.Slots(e) {
			if p.ages.Has(slot) {
				p.ages.Move(class, slot)
			}
		}
	}
}

func (p *pore) closeRegion() {
	for _, band := range p.region {
		p.assign(band, forbidden)
	}
	p.region = p.region[:0]
}

// openOldestBand lines up, for LRU-band, the whole band of the oldest block.
func (p *pore) openOldestBand() {
	p.closeRegion()
	for block := range p.ages.Oldest(forbidden, 1, p.hasBlocks) {
		p.region = append(p.region, p.cache.Map.Band(block))
		break
	}
	p.assign(p.region[0], open)
}

// cost ranks a band for the open region: the lowest comes first. One write is added,
// so that coverage still ranks the bands that had none in the last period.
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

// divide begins a period. It opens the best bands, until they hold a period's worth of blocks.
func (p *pore) divide() {
	p.closeRegion()
	for band := range p.bands {
		if p.hasBlocks(band) {
			p.region = append(p.region, band)
		}
	}
	slices.SortFunc(p.region, func(a, b int) int { return cmp.Or(cmp.Compare(p.cost(a), p.cost(b)), a-b) })
	opened := 0
	for ; opened < len(p.region) && p.ages.Len(open) < p.period; opened++ {
		p.assign(p.region[opened], open)
	}
	p.region, p.evicted = p.region[:opened], 0
	for band := range p.bands {
		p.bands[band].writes = 0
	}
}
