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

	// The pass over the map has come to band, or has ended and ranks is nil.
	layout    *ondisk.Units
	ranks     map[int]int32
	filter    [1024]bool // spares most extents the look into ranks
	cached    bool       // all units are segments
	low, high extent.Place
	band      int
	slice     int64
}

// Plan begins a sweep of as many of the first units as its memory allows. It looks at a slice of the
// map, of about so many extents, and reports whether that was all. If not, Scan must follow.
func (s *Sweep) Plan(m *extent.Map, layout *ondisk.Units, units []int, slice int64) bool {
	s.units, s.extents, s.next, s.ranks = append(s.units[:0], units...), s.extents[:0], 0, nil
	if len(units) == 0 {
		return true
	}
	s.layout, s.ranks, s.cached, s.band, s.slice = layout, make(map[int]int32, len(units)), true, 0, slice
	s.low, s.high = extent.FirstZoned<<13, 0
	clear(s.filter[:])
	for rank, unit := range units {
		s.ranks[unit], s.filter[unit%len(s.filter)] = int32(rank), true
		s.cached = s.cached && layout.IsSegment(unit)
		s.low, s.high = min(s.low, layout.Place(unit)), max(s.high, layout.Place(unit)+extent.Place(layout.Sectors(unit)))
	}
	return s.scanSlices(1, func(look func(*extent.Map)) { look(m) })
}

// Scanning reports whether Scan must come before any use of the sweep.
func (s *Sweep) Scanning() bool { return s.ranks != nil }

// Scan goes on with the pass for some milliseconds, and reports whether it has ended. The map
// may change between two calls of view. What enters the units meanwhile may be missed.
func (s *Sweep) Scan(view func(look func(*extent.Map))) bool {
	const count = 20
	return s.scanSlices(count, view)
}

func (s *Sweep) scanSlices(count int, view func(func(*extent.Map))) bool {
	ended := false
	for i := 0; i < count && !ended; i++ {
		view(func(m *extent.Map) { ended = s.scanSlice(m) })
		for len(s.extents) > maxSweepExtents && len(s.units) > 1 {
			s.units = s.units[:len(s.units)*3/4]
			s.extents = slices.DeleteFunc(s.extents, func(p planned) bool { return int(p.rank) >= len(s.units) })
		}
	}
	if ended {
		s.ranks = nil
		slices.SortFunc(s.extents, func(a, b planned) int { return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.Place, b.Place)) })
	}
	return ended
}

func (s *Sweep) scanSlice(m *extent.Map) (ended bool) {
	collect := func(part extent.Extent, unit int) {
		if !s.filter[unit%len(s.filter)] {
			return
		}
		if rank, wanted := s.ranks[unit]; wanted && int(rank) < len(s.units) {
			s.extents = append(s.extents, planned{part, rank})
		}
	}
	for seen := int64(0); s.band < m.Bands() && seen < s.slice; s.band++ {
		usage := m.Usage(s.band)
		if s.cached && usage.Cached == 0 {
			continue
		}
		seen += usage.Extents
		for e := range m.Range(m.Start(s.band), m.Start(s.band+1)) {
			if e.Place < s.high && e.EndPlace() > s.low {
				s.layout.Parts(e, collect)
			}
		}
	}
	return s.band == m.Bands()
}

// Last returns the last unit that the sweep has taken on, unless it has none.
func (s *Sweep) Last() (unit int, ok bool) {
	if len(s.units) == 0 {
		return 0, false
	}
	return s.units[len(s.units)-1], true
}

// Drop ends the sweep.
func (s *Sweep) Drop() { s.units, s.extents, s.next, s.ranks = nil, nil, 0, nil }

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
