// Package reclaim does the cleaning: it compacts zones, evicts segments of the cache, and merges bands.
package reclaim

import (
	"errors"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/mover"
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
type Reclaimer struct {
	cache  writecache.Cache
	tuning *tuning.Values
	picker *cleaner.Picker
	mover  *mover.Mover

	compaction
	merging
	evicting cleaner.Sweep
	mapWatch
	// written says that a client has written since the disk was last idle with nothing to do.
	written bool
}

// New returns the reclaimer of a log.
func New(tx *zonelog.Tx, cache writecache.Cache, limit *MapLimit, t *tuning.Values, m *mover.Mover) *Reclaimer {
	r := &Reclaimer{cache: cache, tuning: t, picker: cleaner.NewPicker(tx.Map().Bands()), mover: m, written: true}
	r.watchMap(tx, limit)
	return r
}

// Wrote is called for each batch of a client's writes.
func (r *Reclaimer) Wrote(tx *zonelog.Tx) {
	r.compactUntil, r.futile = r.compactions+r.tuning.VictimsPerWrite+int64(tx.StreamZones()), 0
	r.mapArmed, r.written = true, true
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
	// Cost is the blocks that are copied for each that is freed. It is 0 while empty zones are plenty.
	Cost float64
	// Band is being merged, or is -1. BandShare of it is done.
	Band      int
	BandShare float64
	// Rewrites are those of Merges that moved data out of a zone.
	Compactions, Merges, Rewrites, MovedBlocks int64
}

// Status applies the watermarks.
func (r *Reclaimer) Status(tx *zonelog.Tx) Status {
	zones := r.zoneNeed(tx)
	s := Status{
		Cache: r.cache.Load(tx), Map: r.mapNeed(tx),
		Compactions: r.compactions, Merges: r.merges, Rewrites: r.rewrites, MovedBlocks: r.mover.MovedBlocks,
	}
	s.Due = zones.Clean || s.Cache.Clean || s.Map.Clean || r.bands.Busy()
	s.Pressure = max(zones.Pressure, s.Cache.Pressure, s.Map.Pressure)
	s.Band, s.BandShare = r.bands.Progress(tx.Map())
	if zones.Clean || tx.Writable() < int64(2+placer.MaxStreamZones)*tx.ZoneBlocks() {
		s.Cost = r.cost(tx)
	}
	return s
}

// Costly reports whether large writes too should pass through the cache. Each is then copied once more,
// unless it dies there. But all that the cache holds adds to the free space, and so makes cleaning cheaper.
func (r *Reclaimer) Costly(tx *zonelog.Tx) bool {
	cache := float64(tx.Space().Segments.Size) * float64(tx.Units().SegmentBlocks)
	saved := r.cost(tx) * cache / (cache + float64(tx.Slack()) + 1)
	return saved > 0.5 && tx.Writable() < 2*tx.ZoneBlocks()
}

// Due does one step for the resource that needs it most, and reports whether there was any to do.
func (r *Reclaimer) Due(tx *zonelog.Tx) (bool, error) {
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

// Relieve does one step for a change that waits.
func (r *Reclaimer) Relieve(tx *zonelog.Tx, shortage zonelog.Shortage) (err error) {
	switch shortage {
	case zonelog.NoFreeSpace:
		err = r.freeSpace(tx)
	case zonelog.MapFull:
		err = r.shrinkMap(tx)
	case zonelog.CacheFull:
		_, err = r.relieveCache(tx, writecache.Blocked)
	}
	return err
}

// Rest gives back the memory of a reclaimer that has nothing to do.
func (r *Reclaimer) Rest() {
	r.mover.Rest()
	r.zones.Drop()
	r.evicting.Drop()
}

// place finds free space for a move that frees no zone. It returns a limit of no blocks if it had to make some first.
func (r *Reclaimer) Place(tx *zonelog.Tx) (placer.Target, cleaner.Limit, error) {
	extents, err := tx.Reserve()
	if err != nil {
		return 0, cleaner.Limit{}, err
	}
	target, blocks, err := tx.ForMoves()
	if errors.Is(err, zonelog.NoFreeSpace) {
		err = r.freeSpace(tx)
	}
	return target, r.limit(blocks, extents), err
}

func (r *Reclaimer) limit(blocks int32, extents int) cleaner.Limit {
	return cleaner.Limit{Blocks: min(blocks, r.tuning.StepBlocks), Extents: extents}
}
