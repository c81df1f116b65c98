package ondisk

import (
	"fmt"
	"slices"

	"stld/zbd"
)

// A zone that has gone read-only or offline no longer says whether it was
// conventional. So format 2 records which zones were, and for format 1 that is
// worked out from their number.

// maxZoneRuns is how many runs of conventional zones a superblock can name.
const maxZoneRuns = 64

type zoneRun struct{ First, Count int32 }

func failed(z zbd.Zone) bool { return z.Condition == zbd.ReadOnly || z.Condition == zbd.Offline }

// soundConventional lists the zones that say they are conventional.
func soundConventional(zones []zbd.Zone) (list []int) {
	for i, z := range zones {
		if z.Condition == zbd.Conventional {
			list = append(list, i)
		}
	}
	return list
}

// runsOf returns no runs for a list that has too many.
func runsOf(list []int) (runs [maxZoneRuns]zoneRun) {
	n := 0
	for i, zone := range list {
		if i == 0 || zone != list[i-1]+1 {
			if n == maxZoneRuns {
				return [maxZoneRuns]zoneRun{}
			}
			runs[n].First = int32(zone)
			n++
		}
		runs[n-1].Count++
	}
	return runs
}

// suspects lists the failed zones that touch a conventional one. Those between two,
// or between one and the disk's start, come first, and then those before one.
func suspects(zones []zbd.Zone) []int {
	var inside, before, after []int
	for first := 0; first < len(zones); first++ {
		end := first
		for end < len(zones) && failed(zones[end]) {
			end++
		}
		follows := first > 0 && zones[first-1].Condition == zbd.Conventional
		precedes := end < len(zones) && zones[end].Condition == zbd.Conventional
		for zone := first; zone < end; zone++ {
			switch {
			case precedes && (follows || first == 0):
				inside = append(inside, zone)
			case precedes:
				before = append(before, first+end-1-zone)
			case follows:
				after = append(after, zone)
			}
		}
		first = end
	}
	return slices.Concat(inside, before, after)
}

// conventionalZones lists the zones that were conventional when the volume was made.
func (s *superblock) conventionalZones(zones []zbd.Zone) []int {
	var list []int
	for _, run := range s.Conventional {
		for zone := run.First; zone < run.First+run.Count && int(zone) < len(zones); zone++ {
			if zones[zone].Condition == zbd.Conventional || failed(zones[zone]) {
				list = append(list, int(zone))
			}
		}
	}
	if s.Conventional[0].Count > 0 {
		return list
	}
	list = soundConventional(zones)
	zoneBlocks, candidates := s.ZoneBytes/blockSize, suspects(zones)
	missing := int((s.ConventionalBlocks+zoneBlocks-1)/zoneBlocks) - len(list)
	if s.ConventionalBlocks+zoneBlocks > maxTierBlocks && len(list) > 0 { // only the first ones are used
		missing = 0
		for missing < len(candidates) && candidates[missing] < list[len(list)-1] {
			missing++
		}
	}
	list = append(list, candidates[:min(max(missing, 0), len(candidates))]...)
	slices.Sort(list)
	return list
}

// findConventional sets the conventional region, with the help of any superblock if a zone has failed.
func (m *Media) findConventional() {
	sound := soundConventional(m.Zones)
	m.conventional = conventionalRegion(m.Zoned, m.Zones, sound)
	if len(sound) == 0 || !slices.ContainsFunc(m.Zones, failed) {
		return
	}
	block, zoneBytes := zbd.Buffer(blockSize), m.Zoned.Geometry().ZoneBytes
	used := m.conventional.zones
	for _, zone := range append([]int{used[0], used[len(used)-1]}, suspects(m.Zones)...) {
		for _, at := range [...]int64{0, m.Zones[zone].CapacityBytes - blockSize} {
			if m.Zones[zone].Condition == zbd.Offline || at < 0 {
				continue
			}
			if _, err := m.Zoned.ReadAt(block, int64(zone)*zoneBytes+at); err != nil {
				continue
			}
			if s, err := decodeSuperblock(block); err == nil && s.Role == roleSuperblock && s.OnCache == 0 && s.ZoneBytes == zoneBytes {
				m.conventional = conventionalRegion(m.Zoned, m.Zones, s.conventionalZones(m.Zones))
				return
			}
		}
	}
}

// SlotCondition is zbd.Conventional if a run of cache slots could be written at the start, and else how it has failed.
func (m *Media) SlotCondition(slot, count int) zbd.Condition {
	first := m.super.journalAt(2) + int64(slot)
	return m.conventional.condition(first, first+int64(min(count, m.ConventionalSlots-slot)))
}

// Frozen says why the journal cannot be written, or returns nil.
func (m *Media) Frozen() error {
	if m.home.condition(m.super.snapshotAt(0), m.super.journalAt(2)) == zbd.Conventional {
		return nil
	}
	return fmt.Errorf("a zone of %s that holds the journal or a snapshot has gone read-only or offline. Copy the data to another disk", m.ZonedName)
}
