package zonelog

import (
	"cmp"
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/zbd"
)

// ranks returns the order in which units were opened. A salt is the number of a record, and so tells that.
func (tx *Tx) ranks() func(unit int) int64 {
	newest := uint32(0)
	for unit := range tx.units.Count() {
		newest = max(newest, tx.Salt(unit))
	}
	return func(unit int) int64 { return -1 - int64(newest-tx.Salt(unit))*int64(tx.units.SegmentBlocks) }
}

// offerZones tells the space which zones may be written, and which units have failed.
func (tx *Tx) offerZones() {
	rank := tx.ranks()
	for unit := range tx.units.Count() {
		switch {
		case tx.media.Failed(unit):
			tx.space.Retire(unit)
		case tx.units.IsSegment(unit):
		case !tx.units.IsZone(unit) || tx.media.Usable(unit):
			tx.space.Offer(unit, rank(unit))
		}
	}
}

// OfferSegments lets the segments inside a range of slots be appended to. The data of all others must leave the cache.
func (tx *Tx) OfferSegments(from, to int) {
	rank := tx.ranks()
	for unit := tx.units.FirstSegment(); unit < tx.units.Count(); unit++ {
		switch slot := tx.units.Slot(unit); {
		case tx.space.Retired(unit):
		case from <= slot && slot+int(tx.units.SegmentBlocks) <= to:
			tx.space.Offer(unit, rank(unit))
		default:
			tx.space.Evict(unit)
		}
	}
}

// Resume marks the blocks that the devices no longer hold as lost, and goes on in the part-written
// zones. On a read-only log it writes nothing: the next start finds those blocks again.
func (tx *Tx) Resume(missing []extent.Extent) error {
	for _, gone := range missing {
		gone.Place = extent.Lost
		if tx.journal == nil {
			tx.apply(gone)
			continue
		}
		if _, err := tx.Reserve(); err != nil {
			return err
		}
		tx.set(gone)
	}
	if tx.journal == nil {
		return nil
	}
	if err := tx.Commit(); err != nil { // before a zone that was reset is written again
		return err
	}
	tx.resumeZones()
	return nil
}

// resumeZones goes on in the part-written zones that have the most free space.
func (tx *Tx) resumeZones() {
	reports := tx.media.Zones
	var zones []int
	for zone, report := range reports {
		partly := report.Condition == zbd.Opened || report.Condition == zbd.Closed
		if partly && tx.space.State(zone) == space.Closed && (tx.Salt(zone) != 0) == tx.media.Checksums {
			zones = append(zones, zone)
		}
	}
	slices.SortStableFunc(zones, func(a, b int) int { return cmp.Compare(reports[a].WrittenBytes, reports[b].WrittenBytes) })
	targets := []placer.Target{placer.Moved, placer.Bulk}
	for i := range tx.StreamZones() {
		targets = append(targets, placer.FirstStream+placer.Target(i))
	}
	if tx.agedZones() > 0 { // these come last, since nothing tells which zones they had
		targets = append(targets, placer.Older, placer.Oldest)
	}
	for i := range min(len(zones), len(targets)) {
		if c := tx.io.Continue(int(targets[i]), zones[i], tx.Salt(zones[i])); c != nil {
			tx.space.Reopen(zones[i])
			tx.cursors[targets[i]] = c
		}
	}
}
