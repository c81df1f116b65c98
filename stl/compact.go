package stl

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
)

const (
	// minGainBlocks is the least that a compaction must free, since padding takes some of it back.
	minGainBlocks = 3
	// maxFutile is how many compactions in a row may end without having made any room.
	maxFutile = 4
)

// compactor empties zones, and segments of the cache. It belongs to the turn.
type compactor struct {
	table   *table
	space   *space.Space
	room    *room
	mover   *mover
	commits *committer
	picker  *cleaner.Picker

	zones, segments cleaner.Sweep
	// liveShare is how much of the last victim had to be copied.
	liveShare float64
	// began is the backing before the victim, and futile counts the last victims that added nothing to it.
	began  int64
	futile int
	done   int64 // victims
}

// cost is the blocks that were copied for each that the last victim freed.
func (c *compactor) cost() float64 {
	return c.liveShare / max(1-c.liveShare, 1/float64(c.room.zoneBlocks))
}

// busy reports whether a zone is part of the way through its compaction.
func (c *compactor) busy() bool {
	if r := c.room; r.victim >= 0 && c.space.State(r.victim) != space.Closed {
		r.victim = -1
		c.done++
		if c.futile++; r.backing() > c.began || r.granted {
			c.futile = 0
		}
	}
	return c.room.victim >= 0
}

// pick returns the next victim, of those that would free at least minGain blocks.
func (c *compactor) pick(minGain int32) (unit int, ok bool) {
	m, units := c.table.extents, c.table.units
	if c.space.Zones.Spare() == 0 { // what is left may hold no other
		c.zones.Plan(m, units, c.picker.Emptiest(c.space, units, minGain))
	}
	if unit, ok = c.zones.Unit(m); ok {
		if candidate, closed := c.space.Candidate(unit); closed && candidate.Capacity-candidate.Live >= minGain {
			return unit, true
		}
	}
	c.zones.Plan(m, units, c.picker.Zones(c.space, units, minGain))
	return c.zones.Unit(m)
}

// dying reports whether clients are overwriting a zone, and may well empty it before they use up the headroom.
func (c *compactor) dying(unit int) bool {
	candidate, _ := c.space.Candidate(unit)
	headroom := c.room.headroom()
	return 2*int64(candidate.Live) < headroom && candidate.Quiet < headroom
}

// step goes on with a compaction, or starts one of a zone of which at most a share is live. It returns false if there is none.
func (c *compactor) step(maxLiveShare float64) (bool, error) {
	return c.stepUnless(maxLiveShare, func(int) bool { return false })
}

// stepAhead is step before the room is needed. It waits for a zone that is dying.
func (c *compactor) stepAhead() (bool, error) { return c.stepUnless(1, c.dying) }

func (c *compactor) stepUnless(maxLiveShare float64, waitFor func(unit int) bool) (bool, error) {
	if c.busy() {
		return true, c.copy()
	}
	if c.futile >= maxFutile {
		return false, nil
	}
	unit, ok := c.pick(max(minGainBlocks, int32((1-maxLiveShare)*float64(c.room.zoneBlocks))))
	if !ok {
		c.liveShare = max(c.liveShare, maxLiveShare)
	}
	if !ok || waitFor(unit) {
		return false, nil
	}
	c.begin(unit)
	return true, c.copy()
}

func (c *compactor) begin(victim int) {
	c.began, c.liveShare = c.room.backing(), float64(c.space.Live(victim))/float64(c.room.zoneBlocks)
	c.room.victim, c.room.granted = victim, false
}

// copy moves the next blocks of the victim.
func (c *compactor) copy() error {
	extents, err := c.commits.reserve()
	if err != nil {
		return err
	}
	head, blocks, err := c.room.forCompaction()
	if err != nil {
		return err
	}
	if unit, ok := c.zones.Unit(c.table.extents); !ok || unit != c.room.victim { // it was written after the sweep was planned
		c.zones.Plan(c.table.extents, c.table.units, []int{c.room.victim})
	}
	const oneUnit = true
	moved, err := c.mover.move(head, c.zones.Next(c.table.extents, c.limit(blocks, extents), oneUnit))
	if moved {
		c.zones.Done()
	}
	c.busy()
	return err
}

func (c *compactor) limit(blocks int32, extents int) cleaner.Limit {
	return cleaner.Limit{Blocks: min(blocks, c.mover.stepBlocks()), Extents: extents}
}

// makeRoom does the next thing that may give a waiting write, or a move, a place.
func (c *compactor) makeRoom() error {
	worked, err := c.step(1)
	if worked || err != nil {
		return err
	}
	c.futile = 0
	if tightened, err := c.room.tighten(); tightened || err != nil {
		return err
	}
	return c.scrape()
}

// scrape is the last resort, for room that lies a block or two in each of very many zones.
// It empties a zone without a pause, since the padding for a client's flush would take all that is gained.
func (c *compactor) scrape() error {
	before := c.room.backing()
	for range maxFutile {
		unit, ok := c.pick(1)
		if !ok {
			break
		}
		for c.begin(unit); c.busy(); {
			if err := c.copy(); err != nil {
				return err
			}
		}
		if c.room.backing() > before {
			return nil
		}
	}
	return errNoSpare
}

// place finds room for a move that frees no zone. It returns a limit of no blocks if it had to make some first.
func (c *compactor) place() (placer.Head, cleaner.Limit, error) {
	extents, err := c.commits.reserve()
	if err != nil {
		return 0, cleaner.Limit{}, err
	}
	head, blocks, err := c.room.forMoves()
	if blocks == 0 && err == nil {
		err = c.makeRoom()
	}
	return head, c.limit(blocks, extents), err
}

// evict moves data from the cache to the zones. When the sweep has
// ended, it asks choose for more. It returns false if there are none.
func (c *compactor) evict(sweep *cleaner.Sweep, choose func() []int) (bool, error) {
	m := c.table.extents
	if _, ok := sweep.Unit(m); !ok {
		sweep.Plan(m, c.table.units, choose())
		if _, ok := sweep.Unit(m); !ok {
			return false, nil
		}
	}
	head, limit, err := c.place()
	if limit.Blocks == 0 || err != nil {
		return true, err
	}
	const oneUnit = false
	extents := sweep.Next(m, limit, oneUnit)
	moved, err := c.mover.move(head, extents)
	if moved {
		sweep.Done()
	}
	return true, err
}

// maxEvictions bounds the segments of one sweep.
const maxEvictions = 64

// mustLeave chooses the segments whose data may not stay in the cache.
func (c *compactor) mustLeave() (units []int) {
	for unit := range c.space.MustLeave() {
		if units = append(units, unit); len(units) == maxEvictions {
			break
		}
	}
	return units
}

// coldest chooses the segments that are best evicted.
func (c *compactor) coldest() []int { return c.picker.Segments(c.space, c.table.units) }

// countBlocks adds up extents.
func countBlocks(extents []extent.Extent) (blocks int64) {
	for _, e := range extents {
		blocks += int64(e.Count)
	}
	return blocks
}
