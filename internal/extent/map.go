package extent

import (
	"fmt"
	"iter"

	"stld/internal/bitmap"
)

const (
	// A leaf has at most leafExtents. With fewer than minLeafExtents it is joined to the next.
	leafExtents, minLeafExtents = 48, 16
	// MaxLeafBytes bounds a leaf's list: a count, a gap and a place for each extent.
	MaxLeafBytes = leafExtents * (4 + 3 + 6)
	// leafOverhead is the size of a leaf beside its list.
	leafOverhead = 32
	// leafSlack is how many unused bytes a leaf keeps when it shrinks.
	leafSlack = 40
)

// leaf is a list of neighbouring extents.
type leaf struct {
	offset int32 // of the first, in the band
	count  int32
	list   []byte
}

// Usage sums up the extents of a band, or of the volume.
type Usage struct {
	Extents int64
	// Seeks counts the extents that a read in address order must seek to. It leaves out one a leaf.
	Seeks  int64
	Stored int64 // blocks
	Cached int64 // blocks, of those
	Lost   int64 // blocks
}

// add counts extents in, or out. The stored extent before them in their leaf ends at a place, or there is none and that is 0.
func (u *Usage) add(end Place, extents []Extent, sign int64) {
	u.Extents += sign * int64(len(extents))
	for _, e := range extents {
		blocks := sign * int64(e.Count)
		if !e.Place.Stored() {
			u.Lost += blocks
			continue
		}
		u.Stored += blocks
		if e.Place.Cached() {
			u.Cached += blocks
		}
		if end > 0 && !near(end, e.Place) {
			u.Seeks += sign
		}
		end = e.EndPlace()
	}
}

func (u *Usage) join(other Usage) {
	u.Extents += other.Extents
	u.Seeks += other.Seeks
	u.Stored += other.Stored
	u.Cached += other.Cached
	u.Lost += other.Lost
}

type band struct {
	start  Block
	leaves []leaf
	usage  Usage
}

func (d *band) read(l int) reader {
	return readList(d.start+Block(d.leaves[l].offset), d.leaves[l].list)
}

// find returns the last leaf that starts at or before b, or else the first.
func (d *band) find(b Block) int {
	l := 0
	for n := len(d.leaves); n > 1; n -= n / 2 {
		if Block(d.leaves[l+n/2].offset) <= b-d.start {
			l += n / 2
		}
	}
	return l
}

// Map has an extent for every block that does not read as zeros, and a table of
// numbered notes. No extent crosses the end of a band. Each change assigns an
// absolute value, so a run of changes may be applied again over any state that it
// passed through. Readers may run together, but not beside a change.
type Map struct {
	bandBlocks        Block
	bands             []band
	total             Usage
	bytes             int64
	leaves, listBytes int64
	notes             []uint32
	digest            uint64
	dirty             bitmap.Bitmap // pages changed since a checkpoint took them

	old, kept, loaded []Extent
	loadedEnd         Block // of the band that loaded is in
	encoded           []byte
}

// New returns the map of a volume that nobody has written.
func New(bands int, bandBlocks int32) *Map {
	m := &Map{bandBlocks: Block(bandBlocks), bands: make([]band, bands)}
	for number := range m.bands {
		m.bands[number].start = m.Start(number)
	}
	m.dirty = bitmap.New(m.Pages())
	return m
}

// Bands is the number of bands.
func (m *Map) Bands() int { return len(m.bands) }

// BandBlocks is the length of a band.
func (m *Map) BandBlocks() int32 { return int32(m.bandBlocks) }

// Blocks is the length of the volume.
func (m *Map) Blocks() Block { return m.Start(len(m.bands)) }

// Band is the band of block b.
func (m *Map) Band(b Block) int { return int(b / m.bandBlocks) }

// Start is the first block of a band.
func (m *Map) Start(band int) Block { return Block(band) * m.bandBlocks }

// Usage describes a band.
func (m *Map) Usage(band int) Usage { return m.bands[band].usage }

// Total describes the volume.
func (m *Map) Total() Usage { return m.total }

// Bytes is the memory that the extents take.
func (m *Map) Bytes() int64 { return m.bytes }

// Lists returns how many lists Leaves yields, and their bytes.
func (m *Map) Lists() (count, bytes int64) { return m.leaves, m.listBytes }

// At returns the run that starts at from, and ends by to and by the band's end:
// part of an extent, or a gap, whose place is None.
func (m *Map) At(from, to Block) Extent {
	number := m.Band(from)
	d := &m.bands[number]
	to = min(to, m.Start(number+1))
	for l := d.find(from); l < len(d.leaves); l++ {
		for r := d.read(l); r.more(); {
			e := r.seek(from + 1)
			if e.Start > from {
				return Extent{from, int32(min(to, e.Start) - from), None}
			}
			if e.End() > from {
				return e.Clip(from, to)
			}
		}
	}
	return Extent{from, int32(to - from), None}
}

// Range yields the parts of extents inside [from, to), in order. The loop must not change the map.
func (m *Map) Range(from, to Block) iter.Seq[Extent] {
	return func(yield func(Extent) bool) { m.each(from, to, yield) }
}

func (m *Map) each(from, to Block, yield func(Extent) bool) {
	for number := m.Band(from); from < to && m.Start(number) < to; number++ {
		d := &m.bands[number]
		for l := d.find(from); l < len(d.leaves); l++ {
			for r := d.read(l); r.more(); {
				e := r.seek(from + 1)
				if e.Start >= to || e.End() > from && !yield(e.Clip(from, to)) {
					return
				}
			}
		}
	}
}

// All yields every extent.
func (m *Map) All() iter.Seq[Extent] { return m.Range(0, m.Blocks()) }

// Leaves yields the whole map as lists that Load takes, each of at most MaxLeafBytes.
func (m *Map) Leaves() iter.Seq2[Block, []byte] {
	return func(yield func(Block, []byte) bool) {
		for i := range m.bands {
			for _, f := range m.bands[i].leaves {
				if !yield(m.Start(i)+Block(f.offset), f.list) {
					return
				}
			}
		}
	}
}

// Check refuses an extent that Set cannot take.
func (m *Map) Check(e Extent) error {
	if e.Start < 0 || e.Count <= 0 || e.Start >= m.Blocks() || m.Band(e.Start) != m.Band(e.End()-1) {
		return fmt.Errorf("the extent of %d blocks at block %d is not inside one band", e.Count, e.Start)
	}
	if !e.validPlace() {
		return fmt.Errorf("the extent at block %d has the impossible place %d", e.Start, e.Place)
	}
	return nil
}

// Set puts e, which lies inside one band, in place of whatever overlaps it. If
// replaced is not nil, it is told of each part that goes. It must not read extents.
func (m *Map) Set(e Extent, replaced func(Extent)) {
	list := []Extent{e}
	if e.Place == None {
		list = nil
	}
	m.replace(e.Start, e.End(), list, replaced)
}

// Load checks a list that starts at from and ends by to, and enters it. The lists of
// a band are entered together, so call Loaded before any other method but Load.
func (m *Map) Load(from, to Block, list []byte) error {
	for r := readList(from, list); r.more(); {
		e := r.next()
		if n := len(m.loaded); n == 0 || e.Start < m.loaded[n-1].End() || e.End() > m.loadedEnd {
			if r.broken() || m.Check(e) != nil {
				return ErrList
			}
			m.Loaded()
			m.loadedEnd = m.Start(m.Band(e.Start) + 1)
		}
		if r.broken() || e.Count <= 0 || e.End() > to || !e.validPlace() || e.Place == None {
			return ErrList
		}
		m.loaded = Join(m.loaded, e)
	}
	return nil
}

// Loaded ends a run of calls of Load.
func (m *Map) Loaded() {
	m.SetAll(m.loaded)
	m.loaded = m.loaded[:0]
}

// SetAll is Set for sorted extents of one band. It leaves gaps between them.
func (m *Map) SetAll(list []Extent) {
	if n := len(list); n > 0 {
		m.replace(list[0].Start, list[n-1].End(), list, nil)
	}
}
