package ondisk

import (
	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/metadata"
	"stld/zbd"
)

// Homes is the Table of format 1, in which each band has a zone of its own and extents override that.
type Homes struct{ *metadata.Map }

// Apply implements Table.
func (t Homes) Apply(ops Ops) error {
	return ops.each(visitor{
		override: func(e metadata.Extent) error {
			if err := t.CheckExtent(e); err != nil {
				return err
			}
			t.Set(e, nil)
			return nil
		},
		home: func(band int, h metadata.Home) error {
			if err := t.CheckHome(band, h); err != nil {
				return err
			}
			t.SetHome(band, h)
			return nil
		},
	})
}

func (t Homes) loadPage(p metadata.Page) error { return t.LoadPage(p.Number, p.Data) }

func (Homes) pagesLoaded() {}

func (t Homes) giveUp(band int) {
	t.Set(metadata.Extent{Start: t.Start(band), Count: t.BandBlocks(), Place: metadata.Lost}, nil)
	t.SetHome(band, metadata.Homeless())
}

func (t Homes) describe(emit func(Ops)) {
	op := make(Ops, 0, MaxOpBytes)
	for band := range t.Bands() {
		if h := t.Home(band); h.Zone != metadata.NoZone {
			emit(op.SetHome(band, h))
		}
	}
	for e := range t.Range(0, t.Blocks()) {
		emit(op.SetOverride(e))
	}
}

func (Homes) flags() uint32 { return 0 }

func (t Homes) extents(units *Units) *extent.Map {
	m := extent.New(t.Bands(), t.BandBlocks())
	var list []extent.Extent
	for band := range t.Bands() {
		list = list[:0]
		for at, end := t.Start(band), t.Start(band+1); at < end; {
			e := t.locate(at, end, units)
			if e.Place != extent.None {
				list = append(list, e)
			}
			at = e.End()
		}
		m.SetAll(list)
	}
	return m
}

// locate returns the first run of a range that lies in one place.
func (t Homes) locate(from, to metadata.Block, units *Units) extent.Extent {
	override := t.At(from, to)
	e := extent.Extent{Start: from, Count: override.Count, Place: extent.None}
	h, offset := t.Home(t.Band(from)), int32(from%metadata.Block(t.BandBlocks()))
	switch {
	case override.Place == metadata.Zeros:
	case override.Place == metadata.Lost:
		e.Place = extent.Lost
	case override.Place.Cached():
		e.Place = extent.Place(override.Place)
	case offset < h.NextLen:
		e.Count, e.Place = min(e.Count, h.NextLen-offset), units.zonePlace(int(h.Next))+extent.Place(offset)
	case offset < h.Len:
		e.Count, e.Place = min(e.Count, h.Len-offset), units.zonePlace(int(h.Zone))+extent.Place(offset)
	}
	return e
}

// holder takes the changes that the map can take, and whose zones hold what they say.
func (t Homes) holder(m *Media) visitor {
	return visitor{override: t.CheckExtent, home: func(band int, h metadata.Home) error {
		if m.Lacks(h.Zone, h.Len) || m.Lacks(h.Next, h.NextLen) {
			return errOp
		}
		return t.CheckHome(band, h)
	}}
}

// Lacks reports that a zone of format 1 held fewer than length blocks at the start.
func (m *Media) Lacks(zone, length int32) bool {
	return zone != metadata.NoZone && (zone < 0 || int(zone) >= len(m.Zones) ||
		m.Zones[zone].Condition != zbd.ReadOnly && m.Zones[zone].WrittenBytes < int64(length)*blockSize)
}

// Convert returns a table as format 2 has it, and verifies it.
func (m *Media) Convert(t Table) (*extent.Map, Census, error) {
	if homes, old := t.(Homes); old {
		taken := bitmap.New(len(m.Zones))
		for band := range homes.Bands() {
			for _, zone := range [...]int32{homes.Home(band).Zone, homes.Home(band).Next} {
				if zone == metadata.NoZone {
					continue
				}
				if int(zone) >= len(m.Zones) || taken.Has(int(zone)) {
					return nil, nil, m.corrupt("its map puts band %d in zone %d, which is taken or does not exist", band, zone)
				}
				taken.Add(int(zone))
			}
		}
		for e := range homes.Range(0, homes.Blocks()) {
			if e.Place.Cached() && int(e.Place)+int(e.Count) > m.Units.slots {
				return nil, nil, m.corrupt("its map puts block %d in slot %d, which does not exist", e.Start, e.Place)
			}
		}
	}
	table := t.extents(&m.Units)
	census, err := m.verify(table)
	return table, census, err
}
