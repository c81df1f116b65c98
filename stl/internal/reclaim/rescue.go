package reclaim

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// Rescue empties one zone of a volume that has no free zone, and too little free cache to compact one into.
// It packs the cache, moves the zone into what that gains, and leaves the rest to the journal. It must run before any client's write.
func (r *Reclaimer) Rescue(tx *zonelog.Tx) error {
	s, units := tx.Space(), tx.Units()
	if s.Zones.Spare() > 0 || r.cache.InPlace() {
		return nil
	}
	emptiest := r.picker.Emptiest(s, units, 1)
	if len(emptiest) == 0 {
		return nil
	}
	zone, segmentBlocks := emptiest[0], s.Capacity(units.FirstSegment())
	short := int64(s.Live(zone)) - int64(s.Segments.Spare())*int64(segmentBlocks)
	for target := range placer.Targets {
		short -= int64(tx.Free(target))
	}
	if short <= 0 {
		return nil
	}
	var sources []int
	for segment := units.FirstSegment(); segment < units.Count(); segment++ {
		if c, closed := s.Candidate(segment); closed && c.Live < c.Capacity {
			sources = append(sources, segment)
		}
	}
	slices.SortStableFunc(sources, func(a, b int) int { return cmp.Compare(s.Live(a), s.Live(b)) })
	for i := 0; i < len(sources); i++ {
		if short -= int64(s.Capacity(sources[i]) - s.Live(sources[i])); short <= 0 {
			sources = sources[:i+1]
		}
	}
	return r.pack(tx, append(sources, zone), segmentBlocks)
}

// pack empties units in order. It stops when there is no place for more.
func (r *Reclaimer) pack(tx *zonelog.Tx, units []int, segmentBlocks int32) error {
	defer tx.End(r.copy)
	m := tx.Map()
	var sweep cleaner.Sweep
	for {
		if _, ok := sweep.Unit(m); !ok {
			if last, begun := sweep.Last(); begun {
				units = units[slices.Index(units, last)+1:]
			}
			if len(units) == 0 {
				return tx.Commit()
			}
			sweep.Plan(m, tx.Units(), units, math.MaxInt64)
			continue
		}
		target, limit, err := tx.Allot((*zonelog.Tx).ForCompaction)
		parks := errors.Is(err, zonelog.ErrNoSpare)
		if parks {
			limit = cleaner.Limit{Blocks: segmentBlocks, Extents: int(segmentBlocks)}
		} else if err != nil {
			return err
		}
		limit.Blocks = min(limit.Blocks, r.tuning.StepBlocks)
		tx.Begin(r.copy, sweep.Next(m, limit, parks), nil)
		if err := tx.ReadAll(r.copy); err != nil {
			return err
		}
		if parks {
			err = tx.Park(r.copy)
		} else {
			_, err = tx.Append(target, tx.Runs(r.copy, limit)) // in one piece, since each is padded
		}
		if err != nil || parks && !r.copy.Done() {
			return err
		}
	}
}
