package ondisk

import "stld/internal/extent"

const (
	// SumBytes is the length of a block's checksum.
	SumBytes = 4
	// PackedBytes is what a block takes in a unit that has checksums.
	PackedBytes = blockSize + SumBytes

	minSegmentBlocks, usualSegmentBlocks, maxSegmentBlocks = 8, 256, 4096

	// volumeNotes is how many notes of the map come before the units' salts.
	volumeNotes = 16
)

// The notes that describe the volume.
const (
	NoteScrubState   = iota // 0: none under way; 1: running; 2: paused; plus 4 if it adds checksums
	NoteScrubUnit           // the next one to verify
	NoteScrubEnded          // Unix time of the last whole scrub
	NoteScrubDamaged        // blocks that the present scrub, or else the last, has found damaged
	NoteTrimmed             // 1 once a client has trimmed
)

// SaltNote is the note that holds a unit's salt. A salt of 0 says that the unit
// has plain blocks. Otherwise each is followed by a checksum that covers the salt.
func SaltNote(unit int) int { return volumeNotes + unit }

// Units divides all room for data into units, each of which is filled from its
// start and emptied as a whole. They are numbered in this order:
//
//   - the device's zones, of which only the sequential ones are used;
//   - the overflow area: runs of cache slots that stand in for zones, and so pay for the checksums;
//   - the segments of the cache.
type Units struct {
	Zones, Overflow, Segments int
	SegmentBlocks             int32

	zoneBlocks   int64
	bandBlocks   int32
	slots        int
	overflowSlot int
}

// segmentBlocks is a 16th of a zone, from 1 MiB to 16 MiB. Only the tiny zones of tests get less.
func segmentBlocks(bandBlocks int32) int32 {
	return max(min(bandBlocks/16, maxSegmentBlocks), min(bandBlocks/4, usualSegmentBlocks), minSegmentBlocks)
}

// PackedBlocks is how many blocks with checksums fit in some sectors.
func PackedBlocks(sectors int32) int32 { return int32(int64(sectors) * blockSize / PackedBytes) }

// Count is the number of units.
func (u *Units) Count() int { return u.Zones + u.Overflow + u.Segments }

// FirstSegment is the number of the unit that starts at slot 0.
func (u *Units) FirstSegment() int { return u.Zones + u.Overflow }

// IsSegment reports whether a unit is part of the cache.
func (u *Units) IsSegment(unit int) bool { return unit >= u.FirstSegment() }

// IsZone reports whether a unit is a zone of the device.
func (u *Units) IsZone(unit int) bool { return unit < u.Zones }

func (u *Units) zonePlace(unit int) extent.Place {
	return extent.FirstZoned + extent.Place(int64(unit)*u.zoneBlocks)
}

// Place is the first place of a unit.
func (u *Units) Place(unit int) extent.Place {
	if u.IsSegment(unit) {
		return extent.Place(u.Slot(unit))
	}
	return u.zonePlace(unit)
}

// Slot is the first slot of a unit that is not a zone.
func (u *Units) Slot(unit int) int {
	if u.IsSegment(unit) {
		return (unit - u.FirstSegment()) * int(u.SegmentBlocks)
	}
	return u.overflowSlot + (unit-u.Zones)*int(u.bandBlocks)
}

// Sectors is the length of a unit, in 4 KiB.
func (u *Units) Sectors(unit int) int32 {
	if u.IsSegment(unit) {
		return int32(min(int(u.SegmentBlocks), u.slots-u.Slot(unit)))
	}
	return u.bandBlocks
}

// Capacity is how many blocks a unit holds.
func (u *Units) Capacity(unit int, packed bool) int32 {
	if packed {
		return PackedBlocks(u.Sectors(unit))
	}
	return u.Sectors(unit)
}

// Of returns the unit of a stored place, and the position in it.
func (u *Units) Of(p extent.Place) (unit int, position int32) {
	if p.Cached() {
		return u.FirstSegment() + int(int32(p)/u.SegmentBlocks), int32(p) % u.SegmentBlocks
	}
	return int(int64(p-extent.FirstZoned) / u.zoneBlocks), int32(int64(p-extent.FirstZoned) % u.zoneBlocks)
}

// Cut returns the first part of a stored extent that lies in one unit, and that unit.
func (u *Units) Cut(e extent.Extent) (part extent.Extent, unit int) {
	unit, position := u.Of(e.Place)
	if e.Place.Cached() {
		return e.First(u.SegmentBlocks - position), unit
	}
	return e.First(int32(u.zoneBlocks) - position), unit
}

// Parts calls visit with each part of e that lies in one unit. It does nothing unless e is stored.
func (u *Units) Parts(e extent.Extent, visit func(part extent.Extent, unit int)) {
	for e.Place.Stored() && e.Count > 0 {
		part, unit := u.Cut(e)
		visit(part, unit)
		e.Start, e.Count, e.Place = part.End(), e.Count-part.Count, part.EndPlace()
	}
}

// SectorsFor is how many sectors the first blocks of a unit reach into.
func SectorsFor(blocks int32, packed bool) int32 {
	if packed {
		return int32((int64(blocks)*PackedBytes + blockSize - 1) / blockSize)
	}
	return blocks
}
