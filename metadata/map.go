package metadata

import (
	"fmt"
	"iter"

	"stld/internal/bitmap"
)

// NoZone stands in a Home for a zone that the band does not have.
const NoZone = -1

// Home says which zones hold a band. While the band is being rewritten, its
// first NextLen blocks are in Next. Other blocks below Len are in Zone, and the
// rest read as zeros. Extents override all of that.
// It describes format 1 only.
type Home struct {
	Zone, Len     int32
	Next, NextLen int32
}

// Homeless is the Home of a band with no zone.
func Homeless() Home { return Home{Zone: NoZone, Next: NoZone} }

// Usage counts the extents of a band, or of all bands, that cleaning would remove.
type Usage struct {
	Cached  int32 // blocks in the cache
	Extents int32 // cached and trimmed ones
}

// Map is the mapping table. Both ways to change it assign an absolute value, so
// a run of changes may be applied again over any state that it passed through.
// Readers may run together, but not beside a change.
//
// Deprecated: it is the map of format 1, and cannot describe a later one.
type Map struct {
	bandBlocks Block
	homes      []Home
	usage      []Usage
	extents    *Extents
	total      Usage
	lost       int64
	dirty      bitmap.Bitmap // pages changed since a checkpoint took them
}

// NewMap returns the map of a volume that nobody has written.
func NewMap(bands int, bandBlocks int32) *Map {
	m := &Map{
		bandBlocks: Block(bandBlocks),
		homes:      make([]Home, bands),
		usage:      make([]Usage, bands),
		extents:    NewExtents(Block(bandBlocks)),
	}
	for band := range m.homes {
		m.homes[band] = Homeless()
	}
	m.dirty = bitmap.New(m.Pages())
	return m
}

// Bands is the number of bands.
func (m *Map) Bands() int { return len(m.homes) }

// BandBlocks is the length of a band.
func (m *Map) BandBlocks() int32 { return int32(m.bandBlocks) }

// Blocks is the length of the volume.
func (m *Map) Blocks() Block { return m.Start(len(m.homes)) }

// Band is the band of block b.
func (m *Map) Band(b Block) int { return int(b / m.bandBlocks) }

// Start is the first block of a band.
func (m *Map) Start(band int) Block { return Block(band) * m.bandBlocks }

// Home returns the zones of a band.
func (m *Map) Home(band int) Home { return m.homes[band] }

// Usage returns what cleaning would remove from a band.
func (m *Map) Usage(band int) Usage { return m.usage[band] }

// Total sums Usage over all bands.
func (m *Map) Total() Usage { return m.total }

// LostBlocks counts the blocks whose place is Lost.
func (m *Map) LostBlocks() int64 { return m.lost }

// Size returns the number of extents, and the memory that they take.
func (m *Map) Size() (extents int, bytes int64) { return m.extents.Len(), m.extents.Bytes() }

// At is Extents.At.
func (m *Map) At(from, to Block) Extent { return m.extents.At(from, to) }

// Range is Extents.Range.
func (m *Map) Range(from, to Block) iter.Seq[Extent] { return m.extents.Range(from, to) }

// CheckExtent refuses an extent that Set cannot take.
func (m *Map) CheckExtent(e Extent) error {
	if e.Start < 0 || e.Count <= 0 || e.Start >= m.Blocks() || m.Band(e.Start) != m.Band(e.End()-1) ||
		e.Place.Cached() && int64(e.Place)+int64(e.Count) > int64(AtHome) {
		return fmt.Errorf("the extent of %d blocks at block %d is not inside one band", e.Count, e.Start)
	}
	return nil
}

// CheckHome refuses a home that SetHome cannot take.
func (m *Map) CheckHome(band int, h Home) error {
	valid := func(zone, length int32) bool {
		return zone == NoZone && length == 0 || zone >= 0 && length > 0 && Block(length) <= m.bandBlocks
	}
	if band < 0 || band >= len(m.homes) || !valid(h.Zone, h.Len) || !valid(h.Next, h.NextLen) ||
		h.Next != NoZone && h.NextLen >= h.Len {
		return fmt.Errorf("band %d cannot have the home %+v", band, h)
	}
	return nil
}

// SetHome changes the zones of a band.
func (m *Map) SetHome(band int, h Home) {
	m.homes[band] = h
	m.dirty.Add(band / pageBands)
}

// Set is Extents.Set for an extent inside one band.
func (m *Map) Set(e Extent, replaced func(Extent)) {
	band, countLost := m.Band(e.Start), m.lost > 0 || e.Place == Lost
	change := Usage{Extents: -int32(m.extents.Len())}
	count := func(e Extent, sign int32) {
		if e.Place.Cached() {
			change.Cached += sign * e.Count
		} else if e.Place == Lost {
			m.lost += int64(sign * e.Count)
		}
	}
	if countLost {
		change.Extents += m.lostAround(e)
	}
	m.extents.Set(e, func(old Extent) {
		count(old, -1)
		if replaced != nil {
			replaced(old)
		}
	})
	count(e, 1)
	change.Extents += int32(m.extents.Len())
	if countLost {
		change.Extents -= m.lostAround(e)
	}
	for _, u := range [...]*Usage{&m.usage[band], &m.total} {
		u.Cached += change.Cached
		u.Extents += change.Extents
	}
	m.dirty.AddRange(m.pageOf(e.Start), m.pageOf(e.End()-1)+1)
}

// lostAround counts the lost extents that overlap or touch e.
func (m *Map) lostAround(e Extent) (n int32) {
	for other := range m.extents.Range(e.Start-1, e.End()+1) {
		if other.Place == Lost {
			n++
		}
	}
	return n
}
