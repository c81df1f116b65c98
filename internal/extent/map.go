package extent

import (
	"fmt"
	"iter"
	"slices"

	"stld/internal/bitmap"
)

const (
	leafExtents = 48
	// MaxLeafBytes bounds a leaf's list: a count, a gap and a place for each extent.
	MaxLeafBytes = leafExtents * (4 + 3 + 6)
	// leafOverhead is the size of a leaf beside its list.
	leafOverhead = 32
	// leafSlack is how many unused bytes a leaf keeps when it shrinks.
	leafSlack = 40
)

// leaf is a list of neighbouring extents.
type leaf struct {
	start Block // of the first
	list  []byte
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

func (u *Usage) add(extents []Extent, sign int64) {
	last := Extent{Place: None}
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
		if last.Place.Stored() && !last.Near(e) {
			u.Seeks += sign
		}
		last = e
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
	leaves []leaf
	usage  Usage
}

// find returns the last leaf that starts at or before b, or else the first.
func (d *band) find(b Block) int {
	l := 0
	for n := len(d.leaves); n > 1; n -= n / 2 {
		if d.leaves[l+n/2].start <= b {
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
		for r := readList(d.leaves[l].start, d.leaves[l].list); r.more(); {
			e := r.next()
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
		for _, f := range d.leaves[d.find(from):] {
			for r := readList(f.start, f.list); r.more(); {
				e := r.next()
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
				if !yield(f.start, f.list) {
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
			if r.broken || m.Check(e) != nil {
				return ErrList
			}
			m.Loaded()
			m.loadedEnd = m.Start(m.Band(e.Start) + 1)
		}
		if r.broken || e.Count <= 0 || e.End() > to || !e.validPlace() || e.Place == None {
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

// replace makes list the extents of a range inside one band.
func (m *Map) replace(from, to Block, list []Extent, replaced func(Extent)) {
	d := &m.bands[m.Band(from)]
	var change Usage
	first, end := d.find(from-1), min(d.find(to)+1, len(d.leaves))
	kept, placed := m.kept[:0], false
	place := func() {
		for _, e := range list {
			kept = Join(kept, e)
			m.digest += digestOf(e)
		}
		placed = true
	}
	for l := first; l < end; l++ {
		for _, e := range m.decode(d.leaves[l], &change) {
			if e.End() <= from {
				kept = append(kept, e)
				continue
			}
			if e.Start < from {
				kept = append(kept, e.Clip(e.Start, from))
			}
			if e.Start < to {
				m.digest -= digestOf(e.Clip(from, to))
				if replaced != nil {
					replaced(e.Clip(from, to))
				}
			}
			if e.End() > to {
				if !placed {
					place()
				}
				kept = Join(kept, e.Clip(to, e.End()))
			}
		}
	}
	if !placed {
		place()
	}
	if len(kept) < leafExtents/3 && end < len(d.leaves) { // too few for a leaf of their own
		kept = append(kept, m.decode(d.leaves[end], &change)...)
		end++
	}
	m.store(d, first, end, kept, &change)
	m.kept = kept
	d.usage.join(change)
	m.total.join(change)
	m.dirty.AddRange(pageOf(from), pageOf(to-1)+1)
}

// decode returns a leaf's extents, and counts them out of usage. The result is valid until the next call.
func (m *Map) decode(f leaf, usage *Usage) []Extent {
	m.old = m.old[:0]
	for r := readList(f.start, f.list); r.more(); {
		m.old = append(m.old, r.next())
	}
	usage.add(m.old, -1)
	return m.old
}

// store puts extents in place of the leaves [first, end), and counts them into usage.
func (m *Map) store(d *band, first, end int, extents []Extent, usage *Usage) {
	count := (len(extents) + leafExtents - 1) / leafExtents
	for _, f := range d.leaves[first:end] {
		m.weigh(f, -1)
	}
	if more := count - (end - first); more > 0 {
		d.leaves = slices.Insert(d.leaves, end, make([]leaf, more)...)
	} else if more < 0 {
		d.leaves = slices.Delete(d.leaves, first+count, end)
		if cap(d.leaves) > 2*len(d.leaves)+1 {
			d.leaves = append([]leaf(nil), d.leaves...)
		}
	}
	for i := range count {
		part, f := extents[i*len(extents)/count:(i+1)*len(extents)/count], &d.leaves[first+i]
		f.start = part[0].Start
		m.encoded = appendList(m.encoded[:0], f.start, part)
		if unused := cap(f.list) - len(m.encoded); unused < 0 || unused > leafSlack {
			f.list = nil
		}
		f.list = append(f.list[:0], m.encoded...)
		m.weigh(*f, 1)
		usage.add(part, 1)
	}
}

func (m *Map) weigh(f leaf, sign int64) {
	m.bytes += sign * (int64(cap(f.list)) + leafOverhead)
	m.listBytes += sign * int64(len(f.list))
	m.leaves += sign
}
