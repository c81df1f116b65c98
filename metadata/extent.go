// Package metadata is the checkpoints of a volume's map in Badger, and the map of format 1.
package metadata

import "math"

// Block is the number of a 4 KiB block of the volume.
type Block int64

// Place says where an extent's data is: a cache slot, or one of the constants below.
type Place uint32

// The places that are not cache slots.
const (
	Zeros  Place = math.MaxUint32 - iota // trimmed
	Lost                                 // unreadable until written again
	AtHome                               // no extent: the band's Home decides
)

// Cached reports whether p is a cache slot.
func (p Place) Cached() bool { return p < AtHome }

// Extent maps a run of blocks to a run of slots, or all of them to one constant Place.
type Extent struct {
	Start Block
	Count int32
	Place Place
}

// End is the first block after e.
func (e Extent) End() Block { return e.Start + Block(e.Count) }

// Clip returns the part of e inside [from, to), which must overlap it.
func (e Extent) Clip(from, to Block) Extent {
	from, to = max(from, e.Start), min(to, e.End())
	if e.Place.Cached() {
		e.Place += Place(from - e.Start)
	}
	return Extent{from, int32(to - from), e.Place}
}

// joins reports whether next continues e, in blocks and in places.
func (e Extent) joins(next Extent) bool {
	if e.End() != next.Start {
		return false
	}
	if e.Place.Cached() {
		return e.Place+Place(e.Count) == next.Place
	}
	return e.Place == next.Place
}
