package reclaim

import (
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// Idle does one step of what is only worth doing on a quiet disk, and reports whether there was any to do.
func (r *Reclaimer) Idle(tx *zonelog.Tx) (bool, error) {
	if r.written && !r.Costly(tx) && r.cache.Load(tx).Untidy {
		if worked, err := r.relieveCache(tx, writecache.Idle); worked || err != nil {
			return true, err
		}
	}
	if wanted := int64(r.tuning.AheadShare*float64(tx.Map().Blocks())) + r.margin(tx); r.written && tx.Writable() < wanted {
		if worked, err := r.Compact(tx, r.tuning.CheapShare); worked || err != nil {
			return true, err
		}
	}
	r.written = false
	return tx.ResetZone()
}
