package reclaim

import (
	"stld/stl/internal/cleaner"
	"stld/stl/internal/space"
	"stld/stl/internal/zonelog"
)

const (
	// minGainBlocks is the least that a compaction must free, since padding takes some of it back.
	minGainBlocks = 3
	// maxFutile is how many compactions in a row may end without having freed any space.
	maxFutile = 4
)

// compaction is the state of emptying zones.
type compaction struct {
	zones cleaner.Sweep
	// liveShare is how much of the last victim had to be copied.
	liveShare float64
	// began is the backing before the victim, and futile counts the last victims that added nothing to it.
	began  int64
	futile int
	// compactUntil is the count of compactions at which no more are due.
	compactions, compactUntil int64
}

// cost is the blocks that were copied for each that the last victim freed.
func (r *Reclaimer) cost(tx *zonelog.Tx) float64 {
	return r.liveShare / max(1-r.liveShare, 1/float64(tx.ZoneBlocks()))
}

// margin is the writable space below which zones are compacted. Cleaning cannot work with any of it.
func (r *Reclaimer) margin(tx *zonelog.Tx) int64 {
	if tx.ZoneBlocks() < r.tuning.MarginBlocks {
		return tx.ZoneBlocks() / 2
	}
	return tx.ZoneBlocks()
}

func (r *Reclaimer) zoneNeed(tx *zonelog.Tx) cleaner.Need {
	high, writable := r.margin(tx), tx.Writable()
	if r.zoned { // the merge under way will free a zone for the one that it took
		writable += tx.ZoneBlocks()
	}
	n := cleaner.Need{Clean: r.compacting(tx) || writable < high && r.compactions < r.compactUntil}
	if n.Clean {
		n.Pressure = min(max(float64(high-writable)/float64(high), 0), 1)
	}
	return n
}

// compacting reports whether a zone is part of the way through its compaction.
func (r *Reclaimer) compacting(tx *zonelog.Tx) bool {
	victim, granted := tx.Victim()
	if victim < 0 || tx.Space().State(victim) == space.Closed {
		return victim >= 0
	}
	tx.SetVictim(-1)
	r.compactions++
	if r.futile++; tx.Backing() > r.began || granted {
		r.futile = 0
	}
	return false
}

// pick returns the next victim, of those that would free at least minGain blocks.
func (r *Reclaimer) pick(tx *zonelog.Tx, minGain int32) (unit int, ok bool) {
	m, units, s := tx.Map(), tx.Units(), tx.Space()
	if s.Zones.Spare() == 0 { // what is left may hold no other
		r.zones.Plan(m, units, r.picker.Emptiest(s, units, minGain))
	}
	if unit, ok = r.zones.Unit(m); ok {
		if candidate, closed := s.Candidate(unit); closed && candidate.Capacity-candidate.Live >= minGain {
			return unit, true
		}
	}
	r.zones.Plan(m, units, r.picker.Zones(s, units, minGain))
	return r.zones.Unit(m)
}

// dying reports whether clients are overwriting a zone, and may well empty it before they use up the writable space.
func dying(tx *zonelog.Tx, unit int) bool {
	candidate, _ := tx.Space().Candidate(unit)
	writable := tx.Writable()
	return 2*int64(candidate.Live) < writable && candidate.Quiet < writable
}

func never(*zonelog.Tx, int) bool { return false }

// Compact goes on with a compaction, or starts one of a zone of which at most a share is live. It returns false if there is none.
func (r *Reclaimer) Compact(tx *zonelog.Tx, maxLiveShare float64) (bool, error) {
	return r.compact(tx, maxLiveShare, never)
}

func (r *Reclaimer) compact(tx *zonelog.Tx, maxLiveShare float64, waitFor func(*zonelog.Tx, int) bool) (bool, error) {
	if r.compacting(tx) {
		return true, r.copyVictim(tx)
	}
	if r.futile >= maxFutile {
		return false, nil
	}
	unit, ok := r.pick(tx, max(minGainBlocks, int32((1-maxLiveShare)*float64(tx.ZoneBlocks()))))
	if !ok {
		r.liveShare = max(r.liveShare, maxLiveShare)
	}
	if !ok || waitFor(tx, unit) {
		return false, nil
	}
	r.begin(tx, unit)
	return true, r.copyVictim(tx)
}

func (r *Reclaimer) begin(tx *zonelog.Tx, victim int) {
	r.began, r.liveShare = tx.Backing(), float64(tx.Space().Live(victim))/float64(tx.ZoneBlocks())
	tx.SetVictim(victim)
}

// copyVictim moves the next blocks of the victim.
func (r *Reclaimer) copyVictim(tx *zonelog.Tx) error {
	extents, err := tx.Reserve()
	if err != nil {
		return err
	}
	target, blocks, err := tx.ForCompaction()
	if err != nil {
		return err
	}
	victim, _ := tx.Victim()
	if unit, ok := r.zones.Unit(tx.Map()); !ok || unit != victim { // it was written after the sweep was planned
		r.zones.Plan(tx.Map(), tx.Units(), []int{victim})
	}
	const oneUnit = true
	moved, err := r.mover.Move(tx, target, r.zones.Next(tx.Map(), r.limit(blocks, extents), oneUnit))
	if moved {
		r.zones.Done()
	}
	r.compacting(tx)
	return err
}

// freeSpace does the next thing that may give a waiting write, or a move, a place.
func (r *Reclaimer) freeSpace(tx *zonelog.Tx) error {
	if worked, err := r.Compact(tx, 1); worked || err != nil {
		return err
	}
	r.futile = 0
	if tightened, err := tx.Tighten(); tightened || err != nil {
		return err
	}
	return r.scrape(tx)
}

// scrape is the last resort, for free space that lies a block or two in each of very many zones.
// It empties a zone without a pause, since the padding for a client's flush would take all that is gained.
func (r *Reclaimer) scrape(tx *zonelog.Tx) error {
	before := tx.Backing()
	for range maxFutile {
		unit, ok := r.pick(tx, 1)
		if !ok {
			break
		}
		for r.begin(tx, unit); r.compacting(tx); {
			if err := r.copyVictim(tx); err != nil {
				return err
			}
		}
		if tx.Backing() > before {
			return nil
		}
	}
	return zonelog.ErrNoSpare
}
