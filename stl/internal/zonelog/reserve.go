package zonelog

import (
	"stld/internal/ondisk"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
)

const (
	// ReserveZones are kept for compaction: one to copy into, and one in case that goes bad or a crash wastes it.
	ReserveZones = 2
	// basicTargets may always have a zone: Bulk, Moved and Merged.
	basicTargets = 3
	// rescueShare is the most of the cache that is kept empty before any zone has gone bad.
	rescueShare = 16
)

// reserve hands out zones and segments so that compaction can always go on.
type reserve struct {
	placer     *placer.Placer
	zoneBlocks int64 // the capacity of a zone
	// victim is the zone that is being compacted, or -1.
	victim int
	// scarce says that no zone is worth compacting, so the reserve is down to one.
	scarce bool
	// granted says that a write or a move has drawn on the backing since the victim was picked.
	granted bool
}

// ZoneBlocks is the capacity of a zone.
func (tx *Tx) ZoneBlocks() int64 { return tx.zoneBlocks }

// Scarce reports that the reserve is down to one zone.
func (tx *Tx) Scarce() bool { return tx.scarce }

// SetVictim names the zone that is being compacted, or none with -1.
func (tx *Tx) SetVictim(zone int) { tx.victim, tx.granted = zone, false }

// Victim returns what SetVictim was given, and whether others have drawn on the backing since.
func (tx *Tx) Victim() (zone int, granted bool) { return tx.victim, tx.granted }

// Backing is the free space that is sure to be left once the victim has been compacted, in blocks.
func (tx *Tx) Backing() int64 {
	blocks := int64(tx.space.Zones.Spare())*tx.zoneBlocks + int64(tx.Free(placer.Moved))
	if tx.victim >= 0 && tx.space.State(tx.victim) == space.Closed {
		blocks += tx.zoneBlocks - int64(tx.space.Live(tx.victim))
	}
	return blocks
}

// surplus is the backing beyond the reserve.
func (tx *Tx) surplus() int64 {
	if tx.scarce {
		return tx.Backing() - tx.zoneBlocks
	}
	return tx.Backing() - ReserveZones*tx.zoneBlocks
}

// Short reports whether ForMoves has nothing to give.
func (tx *Tx) Short() bool { return tx.surplus() <= 0 }

// Writable is how many blocks clients can write before one must wait for a compaction. It may be negative.
func (tx *Tx) Writable() int64 {
	return tx.Backing() - (ReserveZones+1)*tx.zoneBlocks + int64(tx.Free(placer.Bulk))
}

// Slack is all of the zones that holds no live data.
func (tx *Tx) Slack() int64 {
	return max(0, int64(tx.space.Zones.Size)*tx.zoneBlocks-tx.space.Zones.Live)
}

// StreamZones is how many streams may have a zone each, by the free space and the drive's limit on active zones.
func (tx *Tx) StreamZones() int {
	allowed := min(placer.MaxStreamZones, tx.io.MaxZoneCursors()-basicTargets-tx.agedZones())
	return min(allowed, max(0, int(tx.Slack()/tx.zoneBlocks)-tx.tuning.FullVolumeZones)/tx.tuning.StreamSlackZones)
}

// agedZones is how many zones old data may have to itself. Each holds back free space that cleaning cannot work with.
func (tx *Tx) agedZones() int {
	const targets = int(placer.Oldest - placer.Moved)
	if tx.io.MaxZoneCursors() < basicTargets+2*targets || tx.Slack() < tx.tuning.AgedSlackZones*tx.zoneBlocks {
		return 0
	}
	return targets
}

// ForSurvivors is ForCompaction for data that is best kept with its like, in the zone of a target.
func (tx *Tx) ForSurvivors(wanted placer.Target) (placer.Target, int32, error) {
	if wanted != placer.Moved && (tx.Free(wanted) > 0 || tx.agedZones() > 0 && !tx.scarce) {
		if blocks, err := tx.Own(wanted); blocks > 0 || err != nil {
			return wanted, blocks, err
		}
	}
	return tx.ForCompaction()
}

// open gives a target a unit of its pool, which must have a spare one.
func (tx *Tx) open(target placer.Target, pool *space.Pool) error {
	// This is where a commit pads nothing of cleaning's, so it empties the next record in good time.
	if pool.Free == 0 || target == placer.Moved && tx.changesLeft() < tx.maxChanges()*7/8 {
		if err := tx.Commit(); err != nil {
			return err
		}
	}
	if tx.Free(target) > 0 || pool.Free == 0 { // a failure in that commit may do either
		return nil
	}
	return tx.take(target)
}

// Own returns how many blocks a target takes, after giving it a unit if it needs one and that can be afforded.
func (tx *Tx) Own(target placer.Target) (int32, error) {
	zones, segments := &tx.space.Zones, &tx.space.Segments
	for tx.Free(target) == 0 {
		var err error
		switch {
		case target == placer.Small && segments.Spare() > tx.Rescue():
			err = tx.open(target, segments)
		case target != placer.Small && zones.Spare() > 0 && tx.surplus() >= tx.zoneBlocks:
			tx.granted = true
			err = tx.open(target, zones)
		default:
			return 0, nil
		}
		if err != nil {
			return 0, err
		}
	}
	return tx.Free(target), nil
}

// Rescue is how many segments clients must leave empty.
func (tx *Tx) Rescue() int {
	return RescueSegments(tx.units, tx.space.Segments.Size, tx.space.Zones.Retired > 0)
}

// RescueSegments is how many segments of a cache are kept empty, for when every empty zone has gone bad
// or been wasted by a power cut. One zone is then compacted into them, and becomes the new reserve.
// A small cache gives them up only once zones are failing.
func RescueSegments(units *ondisk.Units, cacheSegments int, failing bool) int {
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

// leftOver finds the zone of a stream that has ended. The rest of it is of no use to cleaning until it is filled.
func (tx *Tx) leftOver() (placer.Target, bool) {
	for target := placer.FirstStream; target < placer.Targets; target++ {
		if tx.Free(target) > 0 && tx.placer.Idle(target) {
			return target, true
		}
	}
	return 0, false
}

// ForWrites returns a target for a client's data, the wanted one if it can be, and how many blocks that takes.
// If a compaction must come first, the error is NoFreeSpace.
func (tx *Tx) ForWrites(wanted placer.Target) (placer.Target, int32, error) {
	for _, target := range [...]placer.Target{wanted, placer.Bulk} {
		if target == placer.Bulk && tx.Free(target) == 0 {
			if left, ok := tx.leftOver(); ok {
				return left, tx.Free(left), nil
			}
		}
		if blocks, err := tx.Own(target); blocks > 0 || err != nil {
			return target, blocks, err
		}
	}
	if target := tx.emptiest(placer.FirstStream); tx.Free(target) > 0 {
		return target, tx.Free(target), nil
	}
	if blocks, err := tx.Own(placer.Small); blocks > 0 || err != nil {
		return placer.Small, blocks, err
	}
	return tx.ForMoves() // rather than wait until a whole zone has been freed
}

// ForMoves is ForWrites for a move that frees no zone.
func (tx *Tx) ForMoves() (placer.Target, int32, error) {
	if tx.Short() {
		return 0, 0, NoFreeSpace
	}
	tx.granted = true
	target, blocks, err := tx.ForCompaction()
	if blocks = int32(max(0, min(int64(blocks), tx.surplus()))); blocks == 0 && err == nil {
		err = NoFreeSpace
	}
	return target, blocks, err
}

// ForCompaction returns a target that has free space, and how much. It draws on the reserve.
func (tx *Tx) ForCompaction() (placer.Target, int32, error) {
	zones, segments := &tx.space.Zones, &tx.space.Segments
	for tx.Free(placer.Moved) == 0 && zones.Spare() > 0 {
		if err := tx.open(placer.Moved, zones); err != nil {
			return 0, 0, err
		}
	}
	if tx.Free(placer.Moved) == 0 && segments.Free == 0 && segments.Pending > 0 {
		if err := tx.Commit(); err != nil {
			return 0, 0, err
		}
	}
	target, err := tx.anywhere()
	return target, tx.Free(target), err
}

// Tighten is the next resort when a write waits and no zone is worth compacting. It returns false if it has none left.
func (tx *Tx) Tighten() (bool, error) {
	if !tx.scarce {
		tx.scarce = true
		return true, nil
	}
	for target := placer.Bulk; target < placer.Targets; target++ {
		if target != placer.Moved && tx.Free(target) > 0 {
			return true, tx.Close(target) // what it has not used can then be compacted
		}
	}
	return false, nil
}

// Relax restores the reserve once there is free space for it.
func (tx *Tx) Relax() { tx.scarce = tx.scarce && tx.Backing() < (ReserveZones+1)*tx.zoneBlocks }
