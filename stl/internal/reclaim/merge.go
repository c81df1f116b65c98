package reclaim

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// merging is the state of rewriting bands in logical order.
type merging struct {
	bands cleaner.Merge
	// zoned says that the band under way has been given its own zone.
	zoned    bool
	gathered []extent.Extent
	// merges counts the bands, and rewrites those of them that had data in a zone.
	merges, rewrites int64
}

// PlanMerges lines up jobs. None may be left.
func (r *Reclaimer) PlanMerges(jobs []cleaner.Job) {
	r.bands.Plan(jobs)
	r.mover.Gather.Plan(nil, nil)
}

// Merging reports whether any job is left.
func (r *Reclaimer) Merging() bool { return r.bands.Busy() }

// Merge does a part of the first job.
func (r *Reclaimer) Merge(tx *zonelog.Tx) error {
	m, gather := tx.Map(), &r.mover.Gather
	r.bands.Start(m, tx.Units(), int32(tx.ZoneBlocks()))
	if r.bands.NeedsGather() {
		r.gathered = r.bands.Gather(r.gathered[:0], m, r.tuning.GatherBlocks)
		gather.Plan(tx, r.gathered)
	}
	if gather.Busy() {
		r.mover.Spent += gather.Step(tx)
		return nil
	}
	target, limit, err := r.placeBand(tx)
	if limit.Blocks == 0 || err != nil {
		return err
	}
	moved, err := r.mover.Move(tx, target, r.bands.Next(m, limit, gather.Has))
	if !moved {
		return err
	}
	r.bands.Done()
	job, rewrote, ended := r.bands.Finish()
	if !ended {
		return nil
	}
	r.picker.Merged(job)
	r.zoned = false
	r.merges++
	if rewrote {
		r.rewrites++
	}
	if err := tx.Close(placer.Merged); err != nil || !r.cache.InPlace() {
		return err
	}
	return tx.Commit() // the papers count on a cleaned band's slots at once
}

// placeBand gives a whole band a zone to itself, so that its next merge frees that zone.
// The few blocks that checksums leave no space for go where all other moves do.
func (r *Reclaimer) placeBand(tx *zonelog.Tx) (placer.Target, cleaner.Limit, error) {
	extents, err := tx.Reserve()
	if err != nil {
		return 0, cleaner.Limit{}, err
	}
	if r.bands.Whole() && !r.zoned && !tx.Scarce() {
		blocks, err := tx.Own(placer.Merged)
		if err != nil {
			return 0, cleaner.Limit{}, err
		}
		if blocks == 0 {
			return 0, cleaner.Limit{}, r.freeSpace(tx)
		}
		r.zoned = true
	}
	if blocks := tx.Free(placer.Merged); blocks > 0 {
		return placer.Merged, r.limit(blocks, extents), nil
	}
	return r.Place(tx)
}
