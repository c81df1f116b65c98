package stl

import (
	"time"

	"github.com/rs/zerolog"

	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/space"
)

// The bits of ondisk.NoteScrubState.
const (
	scrubRunning = 1 << iota
	scrubPaused
	scrubAddsChecksums
)

const (
	// scrubUnits share one pass over the map. The place to go on from is committed after as many.
	scrubUnits = 64
	// A scrub waits for scrubQuiet without a request, but takes one step in each scrubPatience.
	scrubQuiet, scrubPatience = 100 * time.Millisecond, time.Second
)

// scrubber verifies the metadata, and then all live data in the disk's order. It
// belongs to the turn. Its place is in the map's notes, and so outlives a restart.
type scrubber struct {
	table     *table
	space     *space.Space
	io        *blockio.IO
	ledger    *ledger
	commits   *committer
	mover     *mover
	compactor *compactor
	log       zerolog.Logger
	// movesSlots says that blocks without checksums in the cache get some too.
	movesSlots bool

	inspected int // steps of the metadata
	sweep     cleaner.Sweep
	units     []int
	// swept is where the sweep ends, in the order of the scrub; 0 if none is planned.
	swept int
	// left is the live blocks that have not been verified.
	left int64
	// toSave is how many of the next blocks were hard to read, and are to be moved.
	toSave int64
}

func (s *scrubber) note(number int) uint32 { return s.table.extents.Note(number) }

func (s *scrubber) running() bool { return s.note(ondisk.NoteScrubState)&scrubRunning != 0 }

// setNotes changes notes of the volume, and commits them.
func (s *scrubber) setNotes(notes map[int]uint32) error {
	for number := range ondisk.SaltNote(0) {
		if value, ok := notes[number]; ok {
			if _, err := s.commits.reserve(); err != nil {
				return err
			}
			s.ledger.note(number, value)
		}
	}
	return s.commits.commit()
}

// start begins a scrub, or goes on with one that was paused.
func (s *scrubber) start(addChecksums bool) error {
	state, notes := s.note(ondisk.NoteScrubState), map[int]uint32{}
	if state == 0 || addChecksums && state&scrubAddsChecksums == 0 {
		notes[ondisk.NoteScrubUnit], notes[ondisk.NoteScrubDamaged] = 0, 0
		s.inspected, s.swept = 0, 0
		s.sweep.Drop()
		s.left = s.table.extents.Total().Stored
	}
	if addChecksums {
		state |= scrubAddsChecksums
	}
	notes[ondisk.NoteScrubState] = state&^scrubPaused | scrubRunning
	s.io.ForgetReads()
	return s.setNotes(notes)
}

// stop pauses a scrub, or with forget set gives it up.
func (s *scrubber) stop(forget bool) error {
	state := s.note(ondisk.NoteScrubState)
	if state == 0 {
		return nil
	}
	if state = state&^scrubRunning | scrubPaused; forget {
		state = 0
	}
	return s.setNotes(map[int]uint32{ondisk.NoteScrubState: state})
}

// unitAt gives the order of a scrub: the cache, which starts the disk, and then the zones.
func (s *scrubber) unitAt(position int) int {
	return (position + s.table.units.FirstSegment()) % s.table.units.Count()
}

// countLeft adds up the live blocks from a position on.
func (s *scrubber) countLeft(position int) {
	for s.left = 0; position < s.table.units.Count(); position++ {
		s.left += int64(s.space.Live(s.unitAt(position)))
	}
}

// step verifies the next part. The scrub must be running.
func (s *scrubber) step() error {
	if s.inspected < ondisk.InspectSteps {
		return s.inspect()
	}
	unit, ok := s.sweep.Unit(s.table.extents)
	if !ok {
		return s.plan()
	}
	adds := s.note(ondisk.NoteScrubState)&scrubAddsChecksums != 0 && s.table.salt(unit) == 0 && (s.movesSlots || !s.table.units.IsSegment(unit))
	lost := s.mover.lostBlocks
	var err error
	if adds || s.toSave > 0 {
		err = s.move()
	} else {
		err = s.verify()
	}
	if lost = s.mover.lostBlocks - lost; lost == 0 || err != nil {
		return err
	}
	return s.countDamage(lost)
}

func (s *scrubber) countDamage(blocks int64) error {
	return s.setNotes(map[int]uint32{ondisk.NoteScrubDamaged: uint32(min(int64(s.note(ondisk.NoteScrubDamaged))+blocks, 1<<32-1))})
}

func (s *scrubber) inspect() error {
	damage := s.commits.journal.Inspect(s.inspected)
	s.inspected++
	if damage == "" {
		return nil
	}
	s.log.Warn().Msg(damage + "; it is written anew, and nothing is lost")
	if err := s.commits.renew(); err != nil {
		return err
	}
	return s.countDamage(1)
}

// plan lines up the next units that have live data, or ends the scrub.
func (s *scrubber) plan() error {
	from, count := max(s.swept, int(s.note(ondisk.NoteScrubUnit))), s.table.units.Count()
	s.countLeft(from)
	if s.left == 0 {
		s.swept = 0
		s.sweep.Drop()
		s.log.Info().Uint32("damaged_blocks", s.note(ondisk.NoteScrubDamaged)).Msg("the scrub has ended")
		return s.setNotes(map[int]uint32{ondisk.NoteScrubState: 0, ondisk.NoteScrubUnit: 0, ondisk.NoteScrubEnded: uint32(time.Now().Unix())})
	}
	if err := s.setNotes(map[int]uint32{ondisk.NoteScrubUnit: uint32(from)}); err != nil {
		return err
	}
	s.units = s.units[:0]
	for position := from; position < count && len(s.units) < scrubUnits; position++ {
		if unit := s.unitAt(position); s.space.Live(unit) > 0 {
			s.units = append(s.units, unit)
		}
	}
	if len(s.units) > 0 {
		last := s.units[s.sweep.Plan(s.table.extents, s.table.units, s.units)-1]
		s.swept = (last-s.table.units.FirstSegment()+count)%count + 1
	}
	return nil
}

const scrubOneUnit = true

func (s *scrubber) verify() error {
	extents := s.sweep.Next(s.table.extents, cleaner.Limit{Blocks: s.mover.stepBlocks(), Extents: maxStepBlocks}, scrubOneUnit)
	rereads := s.io.Rereads()
	_, damaged, err := s.mover.fetch(extents)
	switch {
	case err != nil:
		return err
	case len(damaged) > 0:
		return s.mover.giveUp(damaged)
	case s.io.Rereads() != rereads:
		s.log.Warn().Int64("near_offset", int64(extents[0].Start)*blockSize).Msg("blocks could be read only at a second try, and are moved to a safe place")
		s.toSave = countBlocks(extents)
	default:
		s.left -= countBlocks(extents)
		s.sweep.Done()
	}
	return nil
}

// move verifies the next extents by copying them.
func (s *scrubber) move() error {
	head, limit, err := s.compactor.place()
	if limit.Blocks == 0 || err != nil {
		return err
	}
	extents := s.sweep.Next(s.table.extents, limit, scrubOneUnit)
	moved, err := s.mover.move(head, extents)
	if moved {
		s.left -= countBlocks(extents)
		s.toSave -= countBlocks(extents)
		s.sweep.Done()
	}
	return err
}

// scrubPace lets a scrub give way to clients.
type scrubPace struct {
	requests    uint64
	busy, given time.Time
}

// allows reports whether a step may be taken now.
func (p *scrubPace) allows(requests uint64) bool {
	now := time.Now()
	if requests != p.requests {
		p.requests, p.busy = requests, now
	}
	if now.Sub(p.busy) < scrubQuiet && now.Sub(p.given) < scrubPatience {
		return false
	}
	p.given = now
	return true
}
