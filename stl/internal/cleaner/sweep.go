package cleaner

import (
	"cmp"
	"slices"

	"stld/internal/extent"
	"stld/internal/ondisk"
)

// maxSweepExtents bounds the extents of a sweep's units, except that one unit is always taken whole.
const maxSweepExtents = 1 << 17

type planned struct {
	extent.Extent
	rank int32 // of its unit in the sweep
}

// Sweep goes through the live blocks of some units, each from its start to its end.
// It finds them in one pass over the map, so no second map is kept.
type Sweep struct {
	units   []int
	extents []planned // as they were when planned
	next    int
	// after is where Done goes on from.
	after struct {
		next int
		rest extent.Extent
	}
	step step
}

// Plan begins a sweep of as many of the first units as its memory allows, and returns their number.
func (s *Sweep) Plan(m *extent.Map, layout *ondisk.Units, units []int) int {
	s.units, s.extents, s.next = append(s.units[:0], units...), s.extents[:0], 0
	if len(units) == 0 {
		return 0
	}
	ranks, cached := make(map[int]int32, len(units)), true
	low, high := extent.FirstZoned<<13, extent.Place(0)
	var filter [1024]bool // spares most extents the look into ranks
	for rank, unit := range units {
		ranks[unit], filter[unit%len(filter)] = int32(rank), true
		cached = cached && layout.IsSegment(unit)
		low, high = min(low, layout.Place(unit)), max(high, layout.Place(unit)+extent.Place(layout.Sectors(unit)))
	}
	collect := func(part extent.Extent, unit int) {
		if !filter[unit%len(filter)] {
			return
		}
		if rank, wanted := ranks[unit]; wanted && int(rank) < len(s.units) {
			s.extents = append(s.extents, planned{part, rank})
		}
	}
	for band := range m.Bands() {
		if cached && m.Usage(band).Cached == 0 {
			continue
		}
		for e := range m.Range(m.Start(band), m.Start(band+1)) {
			if e.Place < high && e.EndPlace() > low {
				layout.Parts(e, collect)
			}
		}
		for len(s.extents) > maxSweepExtents && len(s.units) > 1 {
			s.units = s.units[:len(s.units)*3/4]
			s.extents = slices.DeleteFunc(s.extents, func(p planned) bool { return int(p.rank) >= len(s.units) })
		}
	}
	slices.SortFunc(s.extents, func(a, b planned) int { return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.Place, b.Place)) })
	return len(s.units)
}

// Drop ends the sweep.
func (s *Sweep) Drop() { s.extents, s.next = nil, 0 }

// live returns the first part of a planned extent that the map still has in that place. It is empty if there is none.
func live(m *extent.Map, e extent.Extent) extent.Extent {
	for now := range m.Range(e.Start, e.End()) {
		if now.Place == e.Place+extent.Place(now.Start-e.Start) {
			return now
		}
	}
	return e.Skip(e.Count)
}

// Unit returns the unit that the next step starts in. It is false at the end of the sweep.
func (s *Sweep) Unit(m *extent.Map) (unit int, ok bool) {
	for ; s.next < len(s.extents); s.next++ {
		if p := s.extents[s.next]; p.Count > 0 && live(m, p.Extent).Count > 0 {
			return s.units[p.rank], true
		}
	}
	return 0, false
}

// Next returns the next live extents, in logical order. With oneUnit set they all
// lie in one. They are valid until the next call, which gives them again unless Done comes between.
func (s *Sweep) Next(m *extent.Map, limit Limit, oneUnit bool) []extent.Extent {
	s.step.begin(limit)
	if _, ok := s.Unit(m); !ok {
		s.after.next = s.next
		return nil
	}
	next, rest, before := s.next, s.extents[s.next].Extent, extent.Extent{Place: extent.None}
	for !s.step.full() {
		if e := live(m, rest); e.Count > 0 {
			e = s.step.add(e)
			s.step.seconds += ReadSeconds(before, e)
			before, rest = e, rest.Skip(int32(e.End()-rest.Start))
			continue
		}
		next++
		if next == len(s.extents) {
			break
		}
		rest = s.extents[next].Extent
		if oneUnit && s.extents[next].rank != s.extents[s.next].rank {
			break
		}
	}
	s.after.next, s.after.rest = next, rest
	slices.SortFunc(s.step.extents, func(a, b extent.Extent) int { return cmp.Compare(a.Start, b.Start) })
	return s.step.extents
}

// Done passes what Next returned.
func (s *Sweep) Done() {
	if s.next = s.after.next; s.next < len(s.extents) {
		s.extents[s.next].Extent = s.after.rest
	}
}
