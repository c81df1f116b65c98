package stl

import (
	"stld/internal/ondisk"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
)

const (
	// reserveZones are kept for compaction: one to copy into, and one in case that goes bad or a crash wastes it.
	reserveZones = 2
	// A stream gets a head of its own for each streamSlackZones of room beyond those that a full volume has.
	streamSlackZones, fullVolumeZones = 4, 8
)

// room hands out zones and segments so that compaction can always go on. It belongs to the turn.
type room struct {
	space      *space.Space
	heads      *heads
	placer     *placer.Placer
	commits    *committer
	units      *ondisk.Units
	zoneBlocks int64 // the capacity of a zone
	// maxStreamHeads is what the drive's limit on active zones leaves for streams.
	maxStreamHeads int

	// victim is the zone that is being compacted, or -1.
	victim int
	// scarce says that no zone is worth compacting, so the reserve is down to one.
	scarce bool
	// granted says that a write or a move has drawn on the backing since the victim was picked.
	granted bool
}

// backing is the room that is sure to be left once the victim has been compacted, in blocks.
func (r *room) backing() int64 {
	blocks := int64(r.space.Zones.Spare())*r.zoneBlocks + int64(r.heads.room(placer.Moved))
	if r.victim >= 0 && r.space.State(r.victim) == space.Closed {
		blocks += r.zoneBlocks - int64(r.space.Live(r.victim))
	}
	return blocks
}

// surplus is the backing beyond the reserve.
func (r *room) surplus() int64 {
	if r.scarce {
		return r.backing() - r.zoneBlocks
	}
	return r.backing() - reserveZones*r.zoneBlocks
}

// headroom is how much clients can write before one must wait for a compaction. It may be negative.
func (r *room) headroom() int64 {
	return r.backing() - (reserveZones+1)*r.zoneBlocks + int64(r.heads.room(placer.Bulk))
}

// slack is the room of the zones that holds no live data.
func (r *room) slack() int64 {
	return max(0, int64(r.space.Zones.Size)*r.zoneBlocks-r.space.Zones.Live)
}

// streamHeads is how many streams may have a zone each.
func (r *room) streamHeads() int {
	return min(r.maxStreamHeads, max(0, int(r.slack()/r.zoneBlocks)-fullVolumeZones)/streamSlackZones)
}

// open gives a head a unit of its pool, which must have a spare one.
func (r *room) open(head placer.Head, pool *space.Pool) error {
	if pool.Free == 0 {
		if err := r.commits.commit(); err != nil {
			return err
		}
	}
	if r.heads.room(head) > 0 || pool.Free == 0 { // a failure in that commit may do either
		return nil
	}
	return r.heads.open(head)
}

// own returns how many blocks a head takes, after giving it a unit if it needs one and that can be afforded.
func (r *room) own(head placer.Head) (int32, error) {
	zones, segments := &r.space.Zones, &r.space.Segments
	for r.heads.room(head) == 0 {
		var err error
		switch {
		case head == placer.Small && segments.Spare() > r.rescue():
			err = r.open(head, segments)
		case head != placer.Small && zones.Spare() > 0 && r.surplus() >= r.zoneBlocks:
			r.granted = true
			err = r.open(head, zones)
		default:
			return 0, nil
		}
		if err != nil {
			return 0, err
		}
	}
	return r.heads.room(head), nil
}

// rescue is how many segments clients must leave empty.
func (r *room) rescue() int {
	return rescueSegments(r.units, r.space.Segments.Size, r.space.Zones.Retired > 0)
}

// leftOver finds the head of a stream that has ended. The rest of its zone is of no use to cleaning until it is filled.
func (r *room) leftOver() (placer.Head, bool) {
	for head := placer.FirstStream; head < placer.Heads; head++ {
		if r.heads.room(head) > 0 && r.placer.Idle(head) {
			return head, true
		}
	}
	return 0, false
}

// forWrites returns a head for a client's data, the wanted one if it can be, and how many blocks that takes. With 0, a compaction must come first.
func (r *room) forWrites(wanted placer.Head) (placer.Head, int32, error) {
	for _, head := range [...]placer.Head{wanted, placer.Bulk} {
		if head == placer.Bulk && r.heads.room(head) == 0 {
			if left, ok := r.leftOver(); ok {
				return left, r.heads.room(left), nil
			}
		}
		if blocks, err := r.own(head); blocks > 0 || err != nil {
			return head, blocks, err
		}
	}
	if head := r.heads.roomiest(placer.FirstStream); r.heads.room(head) > 0 {
		return head, r.heads.room(head), nil
	}
	if blocks, err := r.own(placer.Small); blocks > 0 || err != nil {
		return placer.Small, blocks, err
	}
	return r.forMoves() // rather than wait until a whole zone has been freed
}

// forMoves is forWrites for a move that frees no zone.
func (r *room) forMoves() (placer.Head, int32, error) {
	if r.surplus() <= 0 {
		return placer.Moved, 0, nil
	}
	r.granted = true
	head, blocks, err := r.forCompaction()
	return head, int32(max(0, min(int64(blocks), r.surplus()))), err
}

// forCompaction returns a head that has room, and how much. It draws on the reserve.
func (r *room) forCompaction() (placer.Head, int32, error) {
	zones, segments := &r.space.Zones, &r.space.Segments
	for r.heads.room(placer.Moved) == 0 && zones.Spare() > 0 {
		if err := r.open(placer.Moved, zones); err != nil {
			return 0, 0, err
		}
	}
	if r.heads.room(placer.Moved) == 0 && segments.Free == 0 && segments.Pending > 0 {
		if err := r.commits.commit(); err != nil {
			return 0, 0, err
		}
	}
	head, err := r.heads.anywhere()
	return head, r.heads.room(head), err
}

// tighten is the next resort when a write waits and no zone is worth compacting. It returns false if it has none left.
func (r *room) tighten() (bool, error) {
	if !r.scarce {
		r.scarce = true
		return true, nil
	}
	for head := placer.Bulk; head < placer.Heads; head++ {
		if head != placer.Moved && r.heads.room(head) > 0 {
			return true, r.heads.close(head) // what it has not used can then be compacted
		}
	}
	return false, nil
}

// relax restores the reserve once there is room for it.
func (r *room) relax() {
	r.scarce = r.scarce && r.backing() < (reserveZones+1)*r.zoneBlocks
}
