package reclaim

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/stl/internal/zonelog"
)

// The rule of progress: at least a zone's worth of the space beyond the reserve is free or dead, so some closed
// zone has a dead block. Compacting it frees that block for good, since its own commits come where
// the open zone is full, and so pad nothing. A client's flush pads, but only after a write that had space.
//
// Only a victim with more extents than a record holds needs commits on the way. Few can have
// so many, and after one that gained nothing the oldest zone is next, so each gets its turn.
const (
	// minGainBlocks is the least that a compaction must free while no write waits, since flushes take some of it back.
	minGainBlocks = 3
	// After maxFutile compactions in a row that freed nothing, only a waiting write starts another. After hopeless, it gives up.
	maxFutile, hopeless = 4, 64
)

// compaction is the state of emptying zones.
type compaction struct {
	zones cleaner.Sweep
	// survivors is where the victim's data goes.
	survivors placer.Target
	// victimDue says that it was not picked ahead. It is then emptied in one go, which saves the seeks between clients' zones and its own.
	victimDue bool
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
	compacting := r.compacting(tx)
	if victim, _ := tx.Victim(); compacting { // what it frees counts as far as it has been copied
		live := r.liveShare * float64(tx.ZoneBlocks())
		writable -= int64((float64(tx.ZoneBlocks()) - live) * float64(tx.Space().Live(victim)) / live)
	}
	n := cleaner.Need{Clean: compacting && (r.victimDue || writable < high) || writable < high && r.compactions < r.compactUntil}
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

// pick returns the next victim, of those that would free at least minGain blocks. With planning set it must be asked again.
func (r *Reclaimer) pick(tx *zonelog.Tx, minGain int32) (unit int, ok, planning bool) {
	m, units, s := tx.Map(), tx.Units(), tx.Space()
	unit, ok = r.zones.Unit(m)
	candidate, closed := s.Candidate(unit)
	ok = ok && closed && candidate.Capacity-candidate.Live >= minGain
	var next []int
	if s.Zones.Spare() == 0 { // what is left may hold no other
		next = r.picker.Emptiest(s, units, minGain)
		ok = ok && next[0] == unit
	} else if r.futile >= maxFutile {
		next = r.picker.Oldest(s, units, minGain)
		ok = ok && next[0] == unit
	} else if !ok {
		next = r.picker.Zones(s, units, minGain)
	}
	if ok || len(next) == 0 {
		return unit, ok, false
	}
	if r.plan(tx, &r.zones, next) {
		return 0, false, true
	}
	unit, ok = r.zones.Unit(m)
	return unit, ok, false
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
	unit, ok, planning := r.pick(tx, max(minGainBlocks, int32((1-maxLiveShare)*float64(tx.ZoneBlocks()))))
	if planning {
		return true, nil
	}
	if !ok {
		r.liveShare = max(r.liveShare, maxLiveShare)
	}
	if !ok || waitFor(tx, unit) {
		return false, nil
	}
	r.choose(tx, unit)
	return true, r.copyVictim(tx)
}

func (r *Reclaimer) choose(tx *zonelog.Tx, victim int) {
	r.began, r.liveShare = tx.Backing(), float64(tx.Space().Live(victim))/float64(tx.ZoneBlocks())
	tx.SetVictim(victim)
	r.victimDue = !r.early
	switch risk := tx.Space().Risk(victim); {
	case risk < r.tuning.OldestRisk:
		r.survivors = placer.Oldest
	case risk < r.tuning.OlderRisk:
		r.survivors = placer.Older
	default:
		r.survivors = placer.Moved
	}
}

// copyVictim begins to move the next blocks of the victim.
func (r *Reclaimer) copyVictim(tx *zonelog.Tx) error {
	victim, _ := tx.Victim()
	if unit, ok := r.zones.Unit(tx.Map()); !ok || unit != victim { // it was written after the sweep was planned
		if r.plan(tx, &r.zones, []int{victim}) {
			return nil
		}
	}
	const oneUnit = true
	place := func(tx *zonelog.Tx) (placer.Target, int32, error) { return tx.ForSurvivors(r.survivors) }
	ended := func(tx *zonelog.Tx) error {
		r.zones.Done()
		if !r.compacting(tx) {
			r.planSpot(tx)
		}
		return nil
	}
	return r.begin(tx, move{place, ended}, func(limit cleaner.Limit) []extent.Extent {
		limit.Blocks = r.tuning.StepBlocks // the reserve has a next zone for what this one does not take
		return r.zones.Next(tx.Map(), limit, oneUnit)
	})
}

// freeSpace does the next thing that may give a waiting write, or a move, a place.
func (r *Reclaimer) freeSpace(tx *zonelog.Tx) error {
	if worked, err := r.Compact(tx, 1); worked || err != nil {
		return err
	}
	unit, ok, planning := r.pick(tx, 1)
	if planning {
		return nil
	}
	if ok && r.futile < hopeless {
		r.choose(tx, unit)
		return r.copyVictim(tx)
	}
	r.futile = 0
	if tightened, err := tx.Tighten(); tightened || err != nil {
		return err
	}
	return zonelog.ErrNoSpare
}
