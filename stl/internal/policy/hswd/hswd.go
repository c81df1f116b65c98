// Package hswd is HSWD (Ma, Xiao, Dong and Xu): a cache of single blocks,
// overwritten in place, in one set or many, cleaned a whole band at a time.
package hswd

import (
	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
)

// set is a part of the cache. Band b belongs to set b modulo their number.
type set struct {
	policy.Span
	marks        policy.Marks
	used, cursor int
}

type hswd struct {
	policy.Plain
	cache   *policy.Cache
	victim  string
	sets    []set
	blocks  policy.Tally // of each band, in its set
	order   *lru.List    // of bands: by first write, or under "lru" by last
	urgent  int          // the set that Load reported
	refused int          // the set that last had no room
}

// New returns the policy.
func New(c *policy.Cache, settings conf.HSWD) policy.Policy {
	size := c.Main.Len()
	if settings.Placement == "set" {
		size = min(size, int(c.Map.BandBlocks()))
	}
	h := &hswd{
		cache: c, victim: settings.Victim, sets: make([]set, c.Main.Len()/size),
		blocks: policy.NewTally(c.Map.Bands()), order: lru.NewList(c.Map.Bands()),
	}
	for i := range h.sets {
		from := c.Main.From + i*size
		h.sets[i] = set{Span: policy.Span{From: from, To: from + size}, marks: policy.Marks{Low: settings.CleanTo, High: settings.CleanFrom}}
	}
	return h
}

func (h *hswd) Traits() policy.Traits { return policy.Traits{} }

func (h *hswd) setOf(b extent.Block) (band int, s *set) {
	band = h.cache.Map.Band(b)
	return band, &h.sets[band%len(h.sets)]
}

func (h *hswd) Adopt(e extent.Extent) bool {
	h.Entered(e)
	_, s := h.setOf(e.Start)
	return s.Holds(e)
}

func (h *hswd) Place(start extent.Block, count int32) (extent.Extent, bool) {
	band, s := h.setOf(start)
	if h.victim == "lru" && h.order.Has(band) {
		h.order.Touch(band)
	}
	e := h.cache.Map.At(start, start+extent.Block(count))
	if s.Holds(e) {
		return e, true
	}
	h.refused = band % len(h.sets)
	return h.cache.Free(s.Span, &s.cursor, start, e.Count)
}

func (h *hswd) count(e extent.Extent, sign int) {
	band, s := h.setOf(e.Start)
	n := sign * s.Overlap(e)
	s.used += n
	if h.blocks.Add(band, int32(n)) == 0 {
		h.order.Remove(band)
	} else if !h.order.Has(band) {
		h.order.Touch(band)
	}
}

func (h *hswd) Entered(e extent.Extent) { h.count(e, 1) }

func (h *hswd) Left(e extent.Extent) { h.count(e, -1) }

// Load reports the fullest set, among those that need cleaning if any does.
func (h *hswd) Load() (worst policy.Load) {
	for i := range h.sets {
		s := &h.sets[i]
		if load := s.marks.Load(s.used, s.Len()); i == 0 || load.Clean && !worst.Clean || load.Clean == worst.Clean && load.Used > worst.Used {
			worst, h.urgent = load, i
		}
	}
	return worst
}

func (h *hswd) Next(blocked bool) policy.Job {
	from := h.urgent
	if blocked {
		from = h.refused
	}
	if h.victim == "most" {
		return policy.Clean(h.blocks.Best(func(band int) float64 {
			if band%len(h.sets) != from {
				return 0
			}
			return 1
		}))
	}
	for band := h.order.Oldest(); band != lru.None; band = h.order.Newer(band) {
		if band%len(h.sets) == from {
			return policy.Clean(band)
		}
	}
	return policy.Job{}
}
