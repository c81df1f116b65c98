package reclaim

import (
	"cmp"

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
	// merges counts the bands, and rewrites those of them that had data in a zone. Spots are counted apart.
	merges, rewrites, spotMerges int64
	spots                        cleaner.Spots
	// spotsFrom is how much cleaning must have been spent before the next spot is merged.
	spotsFrom float64
}

// planSpot lines up the merge of a spot that is slow to read, if cleaning has earned one.
func (r *Reclaimer) planSpot(tx *zonelog.Tx) {
	if r.bands.Busy() || r.spent < r.spotsFrom {
		return
	}
	if job, seconds, found := r.spots.Next(tx.Map(), r.tuning.ScanExtents, r.tuning.SpotSeconds); found {
		const savedSpots = 16 // so many may be merged in a row
		cost := seconds / r.tuning.SpotShare
		r.spotsFrom = max(r.spotsFrom, r.spent-savedSpots*cost) + cost
		r.spotMerges++
		r.PlanMerges([]cleaner.Job{job})
	}
}

// PlanMerges lines up jobs. None may be left.
func (r *Reclaimer) PlanMerges(jobs []cleaner.Job) {
	r.bands.Plan(jobs)
}

// Merging reports whether any job is left.
func (r *Reclaimer) Merging() bool { return r.bands.Busy() }

// Merge begins the next run of the first job.
func (r *Reclaimer) Merge(tx *zonelog.Tx) error {
	m := tx.Map()
	r.bands.Start(m, tx.Units(), int32(tx.ZoneBlocks()))
	if r.bands.NeedsGather() {
		r.gathered = r.bands.Gather(r.gathered[:0], m, r.tuning.GatherBlocks)
		if tx.Begin(r.gather, r.gathered, nil); r.gather.Reading() {
			return nil
		}
	}
	gathered := func(e extent.Extent) bool { return r.gather.Find(e) != nil }
	return r.begin(tx, move{r.placeBand, r.merged}, func(limit cleaner.Limit) []extent.Extent { return r.bands.Next(m, limit, gathered) })
}

// merged ends a run, and with the last one the job.
func (r *Reclaimer) merged(tx *zonelog.Tx) error {
	r.bands.Done()
	job, rewrote, ended := r.bands.Finish()
	if !ended || job.Partial() {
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
func (r *Reclaimer) placeBand(tx *zonelog.Tx) (placer.Target, int32, error) {
	if r.bands.Whole() && !r.zoned && !tx.Scarce() {
		if blocks, err := tx.Own(placer.Merged); blocks == 0 {
			return 0, 0, cmp.Or(err, error(zonelog.NoFreeSpace))
		}
		r.zoned = true
	}
	if blocks := tx.Free(placer.Merged); blocks > 0 {
		return placer.Merged, blocks, nil
	}
	return tx.ForMoves()
}
