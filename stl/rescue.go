package stl

import (
	"stld/internal/ondisk"
)

// rescueShare is the most of the cache that is kept empty before any zone has gone bad.
const rescueShare = 16

// rescueSegments is how many segments of a cache are kept empty, for when every empty zone has gone bad
// or been wasted by a power cut. One zone is then compacted into them, and becomes the new reserve.
// A small cache gives them up only once zones are failing.
func rescueSegments(units *ondisk.Units, cacheSegments int, failing bool) int {
	const forPadding = 1
	segments := int(units.Sectors(0)/ondisk.PackedBlocks(units.SegmentBlocks)) + forPadding
	switch {
	case failing:
		return min(segments, cacheSegments/2)
	case segments*rescueShare <= cacheSegments:
		return segments
	}
	return 0
}

// zoneSupply is what a start finds of the zones.
type zoneSupply struct {
	// failing says that some have gone bad.
	failing bool
	// short says that compaction may have to do without its reserve.
	short bool
}

func supplyOf(state *ondisk.State) (s zoneSupply) {
	units, empty, blocks := &state.Units, 0, int64(0)
	for unit := range units.FirstSegment() {
		switch {
		case state.Failed(unit):
			s.failing = true
		case !units.IsZone(unit) || state.Usable(unit):
			blocks += int64(units.Capacity(unit, state.Checksums))
			if state.Census[unit].Live == 0 {
				empty++
			}
		}
	}
	s.short = empty == 0 || blocks-int64(state.Map.Blocks()) < (reserveZones+2)*int64(state.BandBlocks)
	return s
}
