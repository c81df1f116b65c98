package reclaim

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// maxEvictions bounds the segments of one sweep.
const maxEvictions = 64

// relieveCache does one step towards free space in the cache, and reports whether there was any to do.
func (r *Reclaimer) relieveCache(tx *zonelog.Tx, why writecache.Reason) (bool, error) {
	if tx.Space().Evicting() {
		worked, err := r.evict(tx, &r.evicting, func() []int { return mustLeave(tx) })
		if !worked && err == nil {
			err = tx.Commit()
		}
		return true, err
	}
	if r.cache.InPlace() && r.bands.Busy() {
		return true, r.Merge(tx)
	}
	var job writecache.Job
	if _, begun := r.evicting.Unit(tx.Map()); !begun {
		var err error
		if job, err = r.cache.Relieve(tx, why); job.Done || err != nil {
			return true, err
		}
	}
	if len(job.Merge) > 0 {
		r.PlanMerges(job.Merge)
		return true, r.Merge(tx)
	}
	return r.evict(tx, &r.evicting, func() []int { return job.Evict })
}

// evict moves data from the cache to the zones. When the sweep has
// ended, it asks choose for more. It returns false if there are none.
func (r *Reclaimer) evict(tx *zonelog.Tx, sweep *cleaner.Sweep, choose func() []int) (bool, error) {
	m := tx.Map()
	if _, ok := sweep.Unit(m); !ok {
		if r.plan(tx, sweep, choose()) {
			return true, nil
		}
		if _, ok := sweep.Unit(m); !ok {
			return false, nil
		}
	}
	const oneUnit = false
	ended := func(*zonelog.Tx) error { sweep.Done(); return nil }
	return true, r.begin(tx, move{(*zonelog.Tx).ForMoves, ended}, func(limit cleaner.Limit) []extent.Extent { return sweep.Next(m, limit, oneUnit) })
}

// mustLeave chooses the segments whose data may not stay in the cache.
func mustLeave(tx *zonelog.Tx) (units []int) {
	for unit := range tx.Space().MustLeave() {
		if units = append(units, unit); len(units) == maxEvictions {
			break
		}
	}
	return units
}

// Drain is the emptying of what the cache held at one moment.
type Drain struct {
	segments   []int // that are left
	all, bands int
	sweep      cleaner.Sweep
	given      bool // the sweep has had the first of segments
}

// BeginDrain lists what the cache holds.
func BeginDrain(tx *zonelog.Tx) (*Drain, error) {
	d, m, units := &Drain{}, tx.Map(), tx.Units()
	for band := range m.Bands() {
		if m.Usage(band).Cached > 0 {
			d.bands++
		}
	}
	for segment := units.FirstSegment(); segment < units.Count(); segment++ {
		if tx.Space().Live(segment) > 0 {
			d.segments = append(d.segments, segment)
		}
	}
	d.all = len(d.segments)
	return d, tx.Close(placer.Small)
}

// Progress is in bands' worth.
func (d *Drain) Progress() (done, total int) {
	return d.bands * (d.all - len(d.segments)) / max(d.all, 1), d.bands
}

func (d *Drain) choose(tx *zonelog.Tx) []int {
	// A sweep empties at least the first segment that it is given. A client may have filled that again.
	for len(d.segments) > 0 && (d.given || tx.Space().Live(d.segments[0]) == 0) {
		d.segments, d.given = d.segments[1:], false
	}
	d.given = true
	return d.segments[:min(len(d.segments), maxEvictions)]
}

// Drain is the goal of a drain.
func (r *Reclaimer) Drain(tx *zonelog.Tx, d *Drain) (bool, error) {
	r.awaited = true
	if worked, err := r.guardSnapshot(tx); worked || err != nil {
		return true, err
	}
	if worked, err := r.evict(tx, &d.sweep, func() []int { return d.choose(tx) }); worked || err != nil {
		return true, err
	}
	if err := tx.Commit(); err != nil {
		return false, err
	}
	return tx.ResetZone()
}
