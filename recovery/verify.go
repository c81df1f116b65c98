package recovery

import (
	"stld/internal/bitmap"
	"stld/metadata"
	"stld/zbd"
)

// Verify makes sure that the map gives each slot and each zone to one owner at most.
func (s *State) Verify() error {
	slots := s.ConventionalSlots + s.DeviceSlots
	taken := bitmap.New(slots)
	for e := range s.Map.Range(0, s.Map.Blocks()) {
		if from, to := int(e.Place), int(e.Place)+int(e.Count); e.Place.Cached() {
			if to > slots || taken.NextSet(from, to) != to {
				return s.corrupt("its map puts block %d in slot %d, which is taken or does not exist", e.Start, from)
			}
			taken.AddRange(from, to)
		}
	}
	taken = bitmap.New(len(s.Zones))
	for band := range s.Bands {
		h := s.Map.Home(band)
		for _, zone := range [...]int{int(h.Zone), int(h.Next)} {
			if zone == metadata.NoZone {
				continue
			}
			if zone >= len(s.Zones) || taken.Has(zone) || s.Zones[zone].Condition == zbd.Conventional || s.IsLabel(zone) {
				return s.corrupt("its map puts band %d in zone %d, which is taken or cannot hold one", band, zone)
			}
			taken.Add(zone)
		}
	}
	return nil
}

// Ruin is a band that has lost a zone: it went offline, or someone else reset it.
type Ruin struct {
	Band, Zone int
	// From and To bound the blocks that the zone held. Extents may still override some.
	From, To metadata.Block
	// Home is what the band has left.
	Home metadata.Home
}

// gone reports that a zone holds fewer blocks than it should, by the write pointers from the start.
func (s *State) gone(zone, length int32) bool {
	return zone != metadata.NoZone && (zone < 0 || int(zone) >= len(s.Zones) ||
		s.Zones[zone].Condition != zbd.ReadOnly && s.Zones[zone].WrittenBytes < int64(length)*blockSize)
}

// Holds reports whether the zones have all that some changes say they do.
func (s *State) Holds(ops Ops) bool {
	return ops.each(s.Map.CheckExtent, func(band int, h metadata.Home) error {
		if s.gone(h.Zone, h.Len) || s.gone(h.Next, h.NextLen) {
			return errOp
		}
		return s.Map.CheckHome(band, h)
	}) == nil
}

// Ruins holds the map against the write pointers from the start.
func (s *State) Ruins() (ruins []Ruin) {
	for band := range s.Bands {
		h, start := s.Map.Home(band), s.Map.Start(band)
		left, middle := h, start+metadata.Block(h.NextLen)
		if s.gone(h.Next, h.NextLen) {
			left.Next, left.NextLen = metadata.NoZone, 0
			ruins = append(ruins, Ruin{band, int(h.Next), start, middle, left})
		}
		if s.gone(h.Zone, h.Len) {
			left = metadata.Home{Zone: left.Next, Len: left.NextLen, Next: metadata.NoZone}
			ruins = append(ruins, Ruin{band, int(h.Zone), middle, start + metadata.Block(h.Len), left})
		}
	}
	return ruins
}

// Apply gives up a ruin's blocks and then its zone, through the caller's ways to change m.
func (r Ruin) Apply(m *metadata.Map, set func(metadata.Extent), setHome func(int, metadata.Home)) {
	for at := r.From; at < r.To; {
		e := m.At(at, r.To)
		if at = e.End(); e.Place == metadata.AtHome {
			e.Place = metadata.Lost
			set(e)
		}
	}
	setHome(r.Band, r.Home)
}
