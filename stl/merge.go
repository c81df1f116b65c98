package stl

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
)

// merger rewrites bands in logical order. It belongs to the turn.
type merger struct {
	table     *table
	room      *room
	mover     *mover
	gather    *gather
	compactor *compactor
	picker    *cleaner.Picker

	jobs cleaner.Merge
	// zoned says that the band under way has been given its own zone.
	zoned    bool
	gathered []extent.Extent
	// done counts the bands, and rewrites those of them that had data in a zone.
	done, rewrites int64
}

func (g *merger) busy() bool { return g.jobs.Busy() }

// plan lines up jobs. None may be left.
func (g *merger) plan(jobs []cleaner.Job) {
	g.jobs.Plan(jobs)
	g.gather.plan(nil)
}

// promised is the room that the merge under way will free for the zone that it took.
func (g *merger) promised() int64 {
	if g.zoned {
		return g.room.zoneBlocks
	}
	return 0
}

// step does a part of the first job, and reports whether that has ended.
func (g *merger) step() (ended bool, err error) {
	m := g.table.extents
	g.jobs.Start(m, g.table.units, int32(g.room.zoneBlocks))
	if g.jobs.NeedsGather() {
		g.gathered = g.jobs.Gather(g.gathered[:0], m, g.gather.capacity())
		g.gather.plan(g.gathered)
	}
	if g.gather.busy() {
		g.mover.spent += g.gather.step()
		return false, nil
	}
	head, limit, err := g.place()
	if limit.Blocks == 0 || err != nil {
		return false, err
	}
	moved, err := g.mover.move(head, g.jobs.Next(m, limit, g.gather.has))
	if !moved {
		return false, err
	}
	g.jobs.Done()
	job, rewrote, ended := g.jobs.Finish()
	if !ended {
		return false, nil
	}
	g.picker.Merged(job)
	g.zoned = false
	g.done++
	if rewrote {
		g.rewrites++
	}
	return true, g.room.heads.close(placer.Merged)
}

// place gives a whole band a zone to itself, so that its next merge frees that zone.
// The few blocks that checksums leave no room for go where all other moves do.
func (g *merger) place() (placer.Head, cleaner.Limit, error) {
	extents, err := g.compactor.commits.reserve()
	if err != nil {
		return 0, cleaner.Limit{}, err
	}
	if g.jobs.Whole() && !g.zoned && !g.room.scarce {
		blocks, err := g.room.own(placer.Merged)
		if err != nil {
			return 0, cleaner.Limit{}, err
		}
		if blocks == 0 {
			return 0, cleaner.Limit{}, g.compactor.makeRoom()
		}
		g.zoned = true
	}
	if blocks := g.room.heads.room(placer.Merged); blocks > 0 {
		return placer.Merged, g.compactor.limit(blocks, extents), nil
	}
	return g.compactor.place()
}
