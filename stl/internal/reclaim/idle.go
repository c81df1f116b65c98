package reclaim

import (
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// ahead is the state of the cleaning that nobody waits for.
type ahead struct {
	// zonesUntidy and cacheUntidy say that a client has written since there was last nothing to do for them.
	zonesUntidy, cacheUntidy bool
	// early says that the run under way is not due.
	early       bool
	burstBlocks int64
	// slack is the free space at a client's last write. What trims have freed since is no reason to clean more.
	slack int64
	// cacheSpent says that the cache has taken its share of the present burst, or that the disk has had no gaps yet.
	cacheSpent bool
}

// wanted is the writable space to clean ahead for, and how much of a victim may be live for that.
func (r *Reclaimer) wanted(tx *zonelog.Tx) (blocks int64, maxLiveShare float64) {
	t, volume := r.tuning, float64(tx.Map().Blocks())
	usual := int64(t.AheadShare * volume)
	burst := min(int64(t.BurstFactor*float64(r.burstBlocks)), int64(t.MaxAheadShare*volume), r.slack/2)
	if burst > usual {
		return burst + r.margin(tx), t.BurstLiveShare
	}
	return usual + r.margin(tx), t.CheapShare
}

// ExpectBurst says how many blocks clients have lately written faster than cleaning could follow.
func (r *Reclaimer) ExpectBurst(_ *zonelog.Tx, blocks int64) { r.burstBlocks = blocks }

// Ahead is the goal for a gap between requests: empty zones for the next burst.
func (r *Reclaimer) Ahead(tx *zonelog.Tx) (bool, error) {
	r.early = true
	if blocks, maxLiveShare := r.wanted(tx); r.compacting(tx) || r.zonesUntidy && tx.Writable() < blocks {
		if worked, err := r.Compact(tx, maxLiveShare); worked || err != nil {
			return true, err
		}
	}
	r.zonesUntidy, r.cacheSpent = false, false
	return tx.ResetZone()
}

// Idle is the goal for a disk that nobody has written for a while: it empties the cache too.
func (r *Reclaimer) Idle(tx *zonelog.Tx) (bool, error) {
	r.early = true
	if r.cacheUntidy && !r.costly(tx) && r.cache.Load(tx).Untidy {
		r.zonesUntidy = true
		if worked, err := r.relieveCache(tx, writecache.Idle); worked || err != nil {
			return true, err
		}
	}
	r.cacheUntidy = false
	return r.Ahead(tx)
}
