package ondisk

import (
	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/zbd"
)

// Census says for each unit what a map has in it.
type Census []struct {
	// Live counts its blocks, and End is the position after the last.
	Live, End int32
}

// verify makes sure that every place in a map exists, that no slot has two
// blocks, and that no unit has more blocks than it can hold.
func (m *Media) verify(table *extent.Map) (Census, error) {
	u := &m.Units
	taken, census, end := bitmap.New(u.slots), make(Census, u.Count()), u.zonePlace(u.FirstSegment())
	var unit int
	var from, to extent.Place // of the zone that was met last, as the next extent often lies there too
	for e := range table.All() {
		if first, last := int(e.Place), int(e.EndPlace()); e.Place.Cached() {
			if last > u.slots || taken.NextSet(first, last) != last {
				return nil, m.corrupt("its map puts block %d in slot %d, which is taken or does not exist", e.Start, first)
			}
			taken.AddRange(first, last)
		} else if e.EndPlace() > end {
			return nil, m.corrupt("its map puts block %d beyond the last zone", e.Start)
		}
		if e.Place >= from && e.EndPlace() <= to {
			census.add(unit, e.Count, int32(e.EndPlace()-from))
			continue
		}
		u.Parts(e, func(part extent.Extent, in int) {
			census.add(in, part.Count, int32(part.EndPlace()-u.Place(in)))
			if !u.IsSegment(in) {
				unit, from, to = in, u.Place(in), u.Place(in)+extent.Place(u.Sectors(in))
			}
		})
	}
	for unit, c := range census {
		capacity := u.Capacity(unit, table.Note(SaltNote(unit)) != 0)
		if c.Live > 0 && (max(c.Live, c.End) > capacity || u.IsZone(unit) && (m.Zones[unit].Condition == zbd.Conventional || m.IsLabel(unit))) {
			return nil, m.corrupt("its map puts more blocks in unit %d than that can hold", unit)
		}
	}
	return census, nil
}

func (c Census) add(unit int, blocks, end int32) {
	c[unit].Live, c[unit].End = min(c[unit].Live+blocks, 1<<30), max(c[unit].End, end)
}

// anyShort reports whether a unit may lack blocks that the map has in it.
func (s *State) anyShort() bool {
	for unit, c := range s.Census {
		whole := extent.Extent{Count: c.End, Place: s.Units.Place(unit)}
		if c.Live > 0 && (s.present(whole, unit, s.Map.Note(SaltNote(unit)) != 0) < c.End || s.Condition(unit) == zbd.Offline) {
			return true
		}
	}
	return false
}

// Condition is that of a unit at the start. One that is not a zone is zbd.Conventional unless it has failed.
func (m *Media) Condition(unit int) zbd.Condition {
	if m.Units.IsZone(unit) {
		return m.Zones[unit].Condition
	}
	return m.SlotCondition(m.Units.Slot(unit), int(m.Units.Sectors(unit)))
}

// Failed reports whether a unit was read-only or offline at the start.
func (m *Media) Failed(unit int) bool {
	condition := m.Condition(unit)
	return condition == zbd.ReadOnly || condition == zbd.Offline
}

// present counts how many of a part's first blocks its unit still had at the start.
func (m *Media) present(part extent.Extent, unit int, packed bool) int32 {
	_, position := m.Units.Of(part.Place)
	switch {
	case !m.Units.IsZone(unit) || m.Zones[unit].Condition == zbd.ReadOnly:
		return part.Count
	case packed:
		return min(max(PackedBlocks(int32(m.Zones[unit].WrittenBytes/blockSize))-position, 0), part.Count)
	}
	return min(max(int32(m.Zones[unit].WrittenBytes/blockSize)-position, 0), part.Count)
}

// offline returns the first run of a part's blocks whose slots were all offline at the start, or all not.
func (m *Media) offline(part extent.Extent, unit int, packed bool) (run extent.Extent, gone bool) {
	_, position := m.Units.Of(part.Place)
	isGone := func(i int32) bool {
		end := SectorsFor(position+i+1, packed)
		count := SectorsFor(1, packed)
		return m.SlotCondition(m.Units.Slot(unit)+int(end-count), int(count)) == zbd.Offline
	}
	n, gone := int32(1), isGone(0)
	for n < part.Count && isGone(n) == gone {
		n++
	}
	return part.First(n), gone
}

// Missing lists the extents of the map whose data the devices no longer held at the
// start: a zone went offline, or something else reset it.
func (s *State) Missing() (missing []extent.Extent) {
	if !s.anyShort() {
		return nil
	}
	m, table := s.Media, s.Map
	// Below the write pointer of a zone that was reset lie another's blocks. Only checksums would tell.
	reset := map[int]bool{}
	for e := range table.All() {
		m.Units.Parts(e, func(part extent.Extent, unit int) {
			packed := table.Note(SaltNote(unit)) != 0
			switch n := m.present(part, unit, packed); {
			case n < part.Count && packed:
				missing = append(missing, part.Skip(n))
			case n < part.Count:
				reset[unit] = true
			case !m.Units.IsZone(unit) && m.Condition(unit) == zbd.Offline:
				for part.Count > 0 {
					run, gone := m.offline(part, unit, packed)
					if gone {
						missing = append(missing, run)
					}
					part = part.Skip(run.Count)
				}
			}
		})
	}
	if len(reset) == 0 {
		return missing
	}
	for e := range table.All() {
		m.Units.Parts(e, func(part extent.Extent, unit int) {
			if reset[unit] {
				missing = append(missing, part)
			}
		})
	}
	return missing
}

// Holds reports whether some changes suit the volume's format, and the zones have all that
// those leave in them. Incomplete are blocks that are known to be missing.
func (s *State) Holds(ops Ops, incomplete ...extent.Extent) bool {
	if homes, old := s.Table.(Homes); old {
		return ops.each(homes.holder(s.Media)) == nil
	}
	changed := Extents{extent.New(s.Bands, s.BandBlocks)}
	for number, value := range s.Map.Notes() {
		changed.SetNote(number, value)
	}
	holds := changed.Apply(ops) == nil
	for _, e := range incomplete {
		holds = holds && (changed.Check(e) != nil || changed.At(e.Start, e.End()) != e)
	}
	for e := range changed.All() {
		if e.EndPlace() > s.Units.zonePlace(s.Units.FirstSegment()) {
			return false
		}
		s.Units.Parts(e, func(part extent.Extent, unit int) {
			holds = holds && (unit >= s.Units.Count() || s.present(part, unit, changed.Note(SaltNote(unit)) != 0) == part.Count)
		})
	}
	return holds
}
