package ondisk

import (
	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/zbd"
)

// Verify makes sure that every place in a map exists, that no slot has two
// blocks, and that no unit has more blocks than it can hold.
func (m *Media) Verify(table *extent.Map) error {
	u := &m.Units
	taken, live := bitmap.New(u.slots), make([]int32, u.Count())
	for e := range table.All() {
		sound := true
		if from, to := int(e.Place), int(e.EndPlace()); e.Place.Cached() {
			if to > u.slots || taken.NextSet(from, to) != to {
				return m.corrupt("its map puts block %d in slot %d, which is taken or does not exist", e.Start, from)
			}
			taken.AddRange(from, to)
		} else if e.EndPlace() > u.zonePlace(u.FirstSegment()) {
			return m.corrupt("its map puts block %d beyond the last zone", e.Start)
		}
		u.Parts(e, func(part extent.Extent, unit int) {
			capacity := u.Capacity(unit, table.Note(SaltNote(unit)) != 0)
			live[unit] += part.Count
			sound = sound && part.EndPlace() <= u.Place(unit)+extent.Place(capacity) && live[unit] <= capacity &&
				(!u.IsZone(unit) || m.Zones[unit].Condition != zbd.Conventional && !m.IsLabel(unit))
		})
		if !sound {
			return m.corrupt("its map puts block %d in a place that is taken or cannot hold one", e.Start)
		}
	}
	return nil
}

// Condition is that of a unit at the start. One that is not a zone is zbd.Conventional unless it has failed.
func (m *Media) Condition(unit int) zbd.Condition {
	if m.Units.IsZone(unit) {
		return m.Zones[unit].Condition
	}
	return m.SlotCondition(m.Units.Slot(unit), int(m.Units.Sectors(unit)))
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

// Missing lists the extents of a map whose data the devices no longer held at the
// start: a zone went offline, or something else reset it.
func (m *Media) Missing(table *extent.Map) (missing []extent.Extent) {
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

// Holds reports whether some changes suit the volume's format, and the zones have all that they say they do.
func (s *State) Holds(ops Ops) bool {
	salts := map[int]uint32{}
	check := visitor{
		note: func(number int, value uint32) error { salts[number] = value; return nil },
		extent: func(e extent.Extent) error {
			err := s.Map.Check(e)
			if err != nil || e.EndPlace() > s.Units.zonePlace(s.Units.FirstSegment()) {
				return errOp
			}
			s.Units.Parts(e, func(part extent.Extent, unit int) {
				salt, changed := salts[SaltNote(unit)]
				if !changed {
					salt = s.Map.Note(SaltNote(unit))
				}
				if s.present(part, unit, salt != 0) < part.Count {
					err = errOp
				}
			})
			return err
		},
	}
	if homes, old := s.Table.(Homes); old {
		check = homes.holder(s.Media)
	}
	return ops.each(check) == nil
}
