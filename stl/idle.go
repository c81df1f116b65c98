package stl

import (
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
)

const (
	// An idle disk empties the cache until it is 1/idleCacheShare full.
	idleCacheShare = 16
	// It makes empty zones for a burst of burstShare of the volume, out of zones of which at most cheapShare is live.
	burstShare, cheapShare = 0.02, 0.75
)

// idler does what is only worth doing on a quiet disk. It belongs to the turn.
type idler struct {
	upkeep *upkeep
	heads  *heads
	io     *blockio.IO
	space  *space.Space

	nextReset int
}

// step does one step, and reports whether there was any to do.
func (i *idler) step() (bool, error) {
	u := i.upkeep
	if u.written {
		for _, job := range [...]func() (bool, error){i.emptyCache, i.emptyZones} {
			if worked, err := job(); worked || err != nil {
				return true, err
			}
		}
		u.written = false
	}
	return i.resetZone()
}

func (i *idler) emptyCache() (bool, error) {
	u := i.upkeep
	const blocked = false
	if u.slots != nil && !u.slots.suspended() && !u.merger.busy() {
		if keeper, ok := u.slots.policy.(policy.HotKeeper); ok {
			return u.begin(keeper.Idle(1.0 / idleCacheShare))
		}
	}
	if u.slots == nil && u.costly() || u.cacheNeed().fill <= 1.0/idleCacheShare {
		return false, nil
	}
	if worked, err := u.relieveCache(blocked); worked || err != nil || i.heads.room(placer.Small) == 0 {
		return worked, err
	}
	return true, i.heads.close(placer.Small)
}

func (i *idler) emptyZones() (bool, error) {
	u := i.upkeep
	wanted := int64(burstShare*float64(u.table.extents.Blocks())) + u.margin()
	if u.room.headroom() >= wanted {
		return false, nil
	}
	return u.compactor.step(cheapShare)
}

// resetZone empties a free zone that still holds data, and reports whether there was one.
func (i *idler) resetZone() (bool, error) {
	for _, first := range [...]int{i.nextReset, 0} {
		for zone := range i.space.FreeZones(first) {
			if !i.io.NeedsReset(zone) {
				continue
			}
			i.nextReset = zone
			if err := i.io.Reset(zone); err != nil {
				return true, i.heads.retire(zone, err)
			}
			return true, nil
		}
	}
	return false, nil
}
