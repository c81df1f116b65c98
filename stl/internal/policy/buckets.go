package policy

import (
	"iter"

	"stld/internal/bitmap"
	"stld/internal/extent"
)

// BucketBytes is the memory of one unit.
const BucketBytes = 20

// noUnit ends a chain.
const noUnit = 0

// Buckets cuts each band into buckets of one size, and the cache into as large
// units. A block's offset in its unit is its offset in its bucket.
type Buckets struct {
	// Taken and Released, if set, are told when a unit gets and loses its bucket.
	Taken, Released func(unit int)

	cache *Cache
	size  int32
	units []unit
	// chains is a hash table of the units in use, by their bucket's first block. A link is a unit's number plus one.
	chains []int32
	taken  bitmap.Bitmap
	used   int
	cursor int
}

type unit struct {
	start extent.Block
	live  int32 // blocks in the cache
	next  int32 // in its chain
}

// NewBuckets divides the start of the main cache into units.
func NewBuckets(c *Cache, bucketBlocks int32, units int) *Buckets {
	return &Buckets{cache: c, size: bucketBlocks, units: make([]unit, units), chains: make([]int32, units), taken: bitmap.New(units)}
}

// Len is the number of units in use.
func (b *Buckets) Len() int { return b.used }

// InUse reports whether a unit has a bucket.
func (b *Buckets) InUse(unit int) bool { return b.taken.Has(unit) }

// Band is the band of a unit's bucket.
func (b *Buckets) Band(unit int) int { return b.cache.Map.Band(b.units[unit].start) }

// Slot is a unit's first slot.
func (b *Buckets) Slot(unit int) int { return b.cache.Main.From + unit*int(b.size) }

// Bounds returns the blocks of the bucket that holds block at. A band's last bucket may be short.
func (b *Buckets) Bounds(at extent.Block) (from, to extent.Block) {
	m := b.cache.Map
	band := m.Band(at)
	from = at - (at-m.Start(band))%extent.Block(b.size)
	return from, min(from+extent.Block(b.size), m.Start(band+1))
}

// Find returns the unit of the bucket that holds a block, if it has one.
func (b *Buckets) Find(at extent.Block) (unit int, ok bool) {
	from, _ := b.Bounds(at)
	return b.unitOf(from)
}

// link returns the link to the unit of the bucket that starts at a block, or else the end of its chain.
func (b *Buckets) link(from extent.Block) *int32 {
	link := &b.chains[extent.Mix(uint64(from))%uint64(len(b.chains))]
	for *link != noUnit && b.units[*link-1].start != from {
		link = &b.units[*link-1].next
	}
	return link
}

func (b *Buckets) unitOf(from extent.Block) (unit int, ok bool) {
	link := *b.link(from)
	return int(link) - 1, link != noUnit
}

// Extent maps the whole of a unit's bucket.
func (b *Buckets) Extent(unit int) extent.Extent {
	from, to := b.Bounds(b.units[unit].start)
	return extent.Extent{Start: from, Count: int32(to - from), Place: extent.Place(b.Slot(unit))}
}

// Take gives the bucket that holds a block a free unit, numbered first or above,
// unless that many are in use already.
func (b *Buckets) Take(at extent.Block, first int) (unit int, ok bool) {
	if b.Len() >= len(b.units)-first {
		return 0, false
	}
	cursor := max(b.cursor, first)
	for _, part := range [...]Span{{cursor, len(b.units)}, {first, cursor}} {
		for unit = b.taken.NextClear(part.From, part.To); unit < part.To; unit = b.taken.NextClear(unit+1, part.To) {
			if end := b.Slot(unit + 1); b.cache.Busy.NextSet(b.Slot(unit), end) == end {
				b.cursor = unit + 1
				b.assign(unit, at)
				return unit, true
			}
		}
	}
	return 0, false
}

func (b *Buckets) assign(u int, at extent.Block) {
	from, _ := b.Bounds(at)
	*b.link(from) = int32(u) + 1
	b.units[u] = unit{start: from}
	b.taken.Add(u)
	b.used++
	if b.Taken != nil {
		b.Taken(u)
	}
}

// ReleaseEmpty frees a unit if no block is in it.
func (b *Buckets) ReleaseEmpty(u int) {
	if !b.InUse(u) || b.units[u].live > 0 {
		return
	}
	if b.Released != nil {
		b.Released(u)
	}
	*b.link(b.units[u].start) = b.units[u].next
	b.taken.Remove(u)
	b.used--
	b.units[u] = unit{}
}

// Parts cuts e at the bounds of buckets. With each part comes the unit that it lies in, or -1.
func (b *Buckets) Parts(e extent.Extent) iter.Seq2[extent.Extent, int] {
	return func(yield func(extent.Extent, int) bool) {
		for at := e.Start; at < e.End(); {
			from, to := b.Bounds(at)
			part := e.Clip(at, to)
			u := (int(part.Place) - b.cache.Main.From) / int(b.size)
			if u < 0 || u >= len(b.units) || !b.InUse(u) || b.units[u].start != from || int(part.Place) != b.Slot(u)+int(at-from) {
				u = -1
			}
			if at = to; !yield(part, u) {
				return
			}
		}
	}
}

// Entered counts e's blocks in.
func (b *Buckets) Entered(e extent.Extent) {
	for part, u := range b.Parts(e) {
		if u >= 0 {
			b.units[u].live += part.Count
		}
	}
}

// Left counts e's blocks out, and frees the units that they leave empty.
func (b *Buckets) Left(e extent.Extent) {
	for part, u := range b.Parts(e) {
		if u >= 0 {
			b.units[u].live -= part.Count
			b.ReleaseEmpty(u)
		}
	}
}

// Adopt takes over a part of one bucket, if it lies as Take would have put it.
func (b *Buckets) Adopt(part extent.Extent) bool {
	from, to := b.Bounds(part.Start)
	first := int(part.Place) - int(part.Start-from)
	u := (first - b.cache.Main.From) / int(b.size)
	if u < 0 || u >= len(b.units) || b.Slot(u) != first {
		return false
	}
	if have, ok := b.unitOf(from); ok && have != u || !ok && !b.alone(u, from, to) {
		return false
	} else if !ok {
		b.assign(u, from)
	}
	b.units[u].live += part.Count
	return true
}

// alone reports whether every busy slot of a unit holds its block of the bucket [from, to).
func (b *Buckets) alone(unit int, from, to extent.Block) bool {
	at, end := b.Slot(unit), b.Slot(unit+1)
	for e := range b.cache.Map.Range(from, to) {
		if slot := int(e.Place); e.Place.Cached() && slot == b.Slot(unit)+int(e.Start-from) {
			if b.cache.Busy.NextSet(at, slot) != slot {
				return false
			}
			at = slot + int(e.Count)
		}
	}
	return b.cache.Busy.NextSet(at, end) == end
}
