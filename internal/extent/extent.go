// Package extent is the map of a volume: where each written block is.
package extent

import "stld/metadata"

// Block is the number of a 4 KiB block of the volume.
type Block = metadata.Block

// Place says where a block's data is: a cache slot, a position in a zone, or one of the negative constants.
type Place int64

const (
	// None is the place of blocks that were never written, or were trimmed. They read as zeros.
	None Place = -1 - iota
	// Lost blocks give EIO until they are written again.
	Lost
	// WrittenOff blocks are lost ones that an administrator has accepted, with stlctl repair.
	WrittenOff

	// FirstZoned is the first place in a zone. Those below it are cache slots.
	FirstZoned Place = 1 << 28
	// maxPlace keeps a place within six bytes of a leaf.
	maxPlace Place = 1 << 41
)

// Stored reports whether p is on a device.
func (p Place) Stored() bool { return p >= 0 }

// Cached reports whether p is a cache slot.
func (p Place) Cached() bool { return p >= 0 && p < FirstZoned }

// IsLost reports whether a read of p gives EIO.
func (p Place) IsLost() bool { return p < None }

// Extent maps a run of blocks to a run of places, or all of them to one constant.
type Extent struct {
	Start Block
	Count int32
	Place Place
}

// End is the first block after e.
func (e Extent) End() Block { return e.Start + Block(e.Count) }

// EndPlace is the first place after those of e, which must be stored.
func (e Extent) EndPlace() Place { return e.Place + Place(e.Count) }

func (e Extent) validPlace() bool { return e.Place >= WrittenOff && e.Place < maxPlace-Place(e.Count) }

// Clip returns the part of e inside [from, to), which must overlap it.
func (e Extent) Clip(from, to Block) Extent {
	from, to = max(from, e.Start), min(to, e.End())
	if e.Place.Stored() {
		e.Place += Place(from - e.Start)
	}
	return Extent{from, int32(to - from), e.Place}
}

// First returns at most count blocks from the start of e.
func (e Extent) First(count int32) Extent { return Extent{e.Start, min(count, e.Count), e.Place} }

// Skip returns e without its first count blocks. It may be empty.
func (e Extent) Skip(count int32) Extent { return e.Clip(e.Start+Block(count), e.End()) }

// nearBlocks, 1 MiB, is the longest gap that a disk's head passes over in less time than a seek takes.
const nearBlocks = 256

// Near reports whether a disk reaches next from the end of e without a seek.
func (e Extent) Near(next Extent) bool { return e.Place.Stored() && near(e.EndPlace(), next.Place) }

func near(from, to Place) bool { return to >= from && to-from <= nearBlocks }

// Join appends e to a sorted list, as part of the last extent if it continues that.
func Join(list []Extent, e Extent) []Extent {
	if n := len(list) - 1; n >= 0 && list[n].End() == e.Start {
		last := &list[n]
		if last.Place.Stored() && last.EndPlace() == e.Place || !last.Place.Stored() && last.Place == e.Place {
			last.Count += e.Count
			return list
		}
	}
	return append(list, e)
}

// Blocks adds up extents.
func Blocks(extents []Extent) (blocks int64) {
	for _, e := range extents {
		blocks += int64(e.Count)
	}
	return blocks
}
