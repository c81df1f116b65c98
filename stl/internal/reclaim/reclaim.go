// Package reclaim does the cleaning: it compacts zones, evicts segments of the cache, and merges bands.
package reclaim

import (
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/tuning"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// Reclaimer decides which cleaning comes next, and does it a step at a time.
//
// Three things can run short: empty zones, the cache, and the map. Each has a
// watermark above which cleaning is due, and writes pay for that by the
// pressure. Only a client's writes start cleaning, so trims alone move no data.
//
// One goroutine at a time may take its steps: Read while Reading holds, and else Step.
// Whoever has the log's Tx may call Wrote, Changed, Diverts, CheckMap and Status meanwhile.
type Reclaimer struct {
	log    *zonelog.Log
	cache  writecache.Cache
	tuning *tuning.Values
	picker *cleaner.Picker

	move *move // or nil
	// awaited says that a client waits for the last goal.
	awaited bool
	// copy has the move's blocks. Gather has the short extents of the next merges, read ahead in the disk's order.
	copy, gather *zonelog.Copy
	scanning     *cleaner.Sweep // or nil
	spent        float64
	movedBlocks  int64

	compaction
	merging
	evicting cleaner.Sweep
	mapWatch
	ahead
}

// New returns the reclaimer of a log.
func New(log *zonelog.Log, tx *zonelog.Tx, cache writecache.Cache, limit *MapLimit, t *tuning.Values) (r *Reclaimer, err error) {
	r = &Reclaimer{log: log, cache: cache, tuning: t, picker: cleaner.NewPicker(tx.Map().Bands())}
	r.zonesUntidy, r.cacheUntidy, r.cacheSpent, r.slack = true, true, true, tx.Slack()
	r.watchMap(tx, limit)
	if r.copy, err = tx.NewCopy(t.StepBlocks); err != nil {
		return nil, err
	}
	r.gather, err = tx.NewOptionalCopy(t.GatherBlocks)
	return r, err
}

// Wrote is called for each batch of a client's writes.
func (r *Reclaimer) Wrote(tx *zonelog.Tx) {
	r.compactUntil, r.futile = r.compactions+r.tuning.VictimsPerWrite+int64(tx.StreamZones()), 0
	r.mapArmed, r.zonesUntidy, r.cacheUntidy, r.slack = true, true, true, tx.Slack()
	tx.Relax()
}

// Changed is called for each band that a client writes or trims.
func (r *Reclaimer) Changed(band int) { r.picker.Changed(band) }

// Status is the state of cleaning.
type Status struct {
	Cache writecache.Load
	Map   cleaner.Need
	// Due says that something is above its watermark, and Pressure is the highest of all.
	Due      bool
	Pressure float64
	// Ahead says that the goal of that name may have work.
	Ahead bool
	// Cost is the blocks that are copied for each that is freed. It is 0 while empty zones are plenty.
	Cost float64
	// Band is being merged, or is -1. BandShare of it is done.
	Band      int
	BandShare float64
	// Rewrites are those of Merges that moved data out of a zone.
	Compactions, Merges, Rewrites, Spots, MovedBlocks int64
}

// Status applies the watermarks.
func (r *Reclaimer) Status(tx *zonelog.Tx) Status {
	zones := r.zoneNeed(tx)
	s := Status{
		Cache: r.cache.Load(tx), Map: r.mapNeed(tx),
		Compactions: r.compactions, Merges: r.merges, Rewrites: r.rewrites, Spots: r.spotMerges, MovedBlocks: r.movedBlocks,
	}
	s.Due = zones.Clean || s.Cache.Clean || s.Map.Clean || r.bands.Busy() || r.move != nil && !r.early || r.mapLimit.snapshotFill(tx.Map()) >= 1
	s.Pressure = max(zones.Pressure, s.Cache.Pressure, s.Map.Pressure)
	wanted, _ := r.wanted(tx)
	s.Ahead = r.move != nil || r.compacting(tx) || r.zonesUntidy && tx.Writable() < wanted
	s.Band, s.BandShare = r.bands.Progress(tx.Map())
	if zones.Clean || tx.Writable() < int64(2+placer.MaxStreamZones)*tx.ZoneBlocks() {
		s.Cost = r.cost(tx)
	}
	return s
}

// Diverts reports whether large writes too should go to the cache: while cleaning is costly, or the
// empty zones are running out and the cache has space to spare. It takes the rest of a burst at full speed,
// but only once after each time that cleaning ahead has caught up: a lasting load would only be copied once more.
func (r *Reclaimer) Diverts(tx *zonelog.Tx) bool {
	if r.cache.InPlace() {
		return false
	}
	short := tx.Writable() < r.margin(tx)+int64(tx.Staged().Capacity())
	r.cacheSpent = r.cacheSpent || short && r.cache.Load(tx).Fill >= r.tuning.CacheBurstShare
	return r.costly(tx) || short && !r.cacheSpent
}

// costly reports whether large writes are best passed through the cache. Each is then copied once more,
// unless it dies there. But all that the cache holds adds to the free space, and so makes cleaning cheaper.
func (r *Reclaimer) costly(tx *zonelog.Tx) bool {
	cache := float64(tx.Space().Segments.Size) * float64(tx.Units().SegmentBlocks)
	saved := r.cost(tx) * cache / (cache + float64(tx.Slack()) + 1)
	return saved > 0.5 && tx.Writable() < 2*tx.ZoneBlocks()
}

// Due is the goal of the resource that needs cleaning most.
func (r *Reclaimer) Due(tx *zonelog.Tx) (bool, error) {
	if worked, err := r.guardSnapshot(tx); worked || err != nil {
		return true, err
	}
	zones, cache, table := r.zoneNeed(tx), r.cache.Load(tx), r.mapNeed(tx)
	if zones.Clean && zones.Pressure >= max(cache.Pressure, table.Pressure) {
		if worked, err := r.compact(tx, 1, dying); worked || err != nil {
			return true, err
		}
		r.compactUntil = 0
	}
	if cache.Clean && (cache.Pressure >= table.Pressure || !table.Clean) {
		if worked, err := r.relieveCache(tx, writecache.Full); worked || err != nil {
			return true, err
		}
	}
	if table.Clean || r.bands.Busy() {
		return r.relieveMap(tx)
	}
	return false, nil
}

// Relieve returns the goal of a change that has met a shortage. Another may have ended that since.
func (r *Reclaimer) Relieve(shortage zonelog.Shortage) Goal {
	return func(tx *zonelog.Tx) (bool, error) {
		r.awaited = true
		switch {
		case shortage == zonelog.NoFreeSpace && tx.Short():
			return true, r.freeSpace(tx)
		case shortage == zonelog.MapFull && r.CheckMap(tx) != nil:
			return true, r.shrinkMap(tx)
		case shortage == zonelog.CacheFull:
			return r.relieveCache(tx, writecache.Blocked)
		}
		return false, nil
	}
}

// Rest gives back the memory of a reclaimer that has nothing to do.
func (r *Reclaimer) Rest(tx *zonelog.Tx) {
	tx.End(r.gather)
	r.zones.Drop()
	r.evicting.Drop()
}
