// Package scrub verifies the metadata, and then all live data in the disk's order.
package scrub

import (
	"time"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/mover"
	"stld/stl/internal/placer"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
	"stld/zbd"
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
)

// Scrubber goes a step at a time. Its place is in the map's notes, and so outlives a restart.
type Scrubber struct {
	mover  *mover.Mover
	place  func(*zonelog.Tx) (placer.Target, cleaner.Limit, error)
	tuning *tuning.Values
	log    zerolog.Logger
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

// New returns the scrubber of a log.
func New(tx *zonelog.Tx, movesSlots bool, m *mover.Mover, place func(*zonelog.Tx) (placer.Target, cleaner.Limit, error), t *tuning.Values, log zerolog.Logger) *Scrubber {
	s := &Scrubber{mover: m, place: place, tuning: t, log: log, movesSlots: movesSlots}
	s.countLeft(tx, int(tx.Map().Note(ondisk.NoteScrubUnit)))
	return s
}

// Left is the live blocks that have not been verified.
func (s *Scrubber) Left() int64 { return s.left }

// State reads the map's note.
func State(m *extent.Map) (running, paused bool) {
	state := m.Note(ondisk.NoteScrubState)
	return state&scrubRunning != 0, state&scrubPaused != 0
}

// setNotes changes notes of the volume, and commits them.
func (s *Scrubber) setNotes(tx *zonelog.Tx, notes map[int]uint32) error {
	for number := range ondisk.SaltNote(0) {
		if value, ok := notes[number]; ok {
			if err := tx.SetNote(number, value); err != nil {
				return err
			}
		}
	}
	return tx.Commit()
}

// Start begins a scrub, or goes on with one that was paused.
func (s *Scrubber) Start(tx *zonelog.Tx, addChecksums bool) error {
	state, notes := tx.Map().Note(ondisk.NoteScrubState), map[int]uint32{}
	if state == 0 || addChecksums && state&scrubAddsChecksums == 0 {
		notes[ondisk.NoteScrubUnit], notes[ondisk.NoteScrubDamaged] = 0, 0
		s.inspected, s.swept = 0, 0
		s.sweep.Drop()
		s.left = tx.Map().Total().Stored
	}
	if addChecksums {
		state |= scrubAddsChecksums
	}
	notes[ondisk.NoteScrubState] = state&^scrubPaused | scrubRunning
	tx.IO().ForgetReads()
	return s.setNotes(tx, notes)
}

// Stop pauses a scrub, or with forget set gives it up.
func (s *Scrubber) Stop(tx *zonelog.Tx, forget bool) error {
	state := tx.Map().Note(ondisk.NoteScrubState)
	if state == 0 {
		return nil
	}
	if state = state&^scrubRunning | scrubPaused; forget {
		state = 0
	}
	return s.setNotes(tx, map[int]uint32{ondisk.NoteScrubState: state})
}

// unitAt gives the order of a scrub: the cache, which starts the disk, and then the zones.
func (s *Scrubber) unitAt(tx *zonelog.Tx, position int) int {
	return (position + tx.Units().FirstSegment()) % tx.Units().Count()
}

// countLeft adds up the live blocks from a position on.
func (s *Scrubber) countLeft(tx *zonelog.Tx, position int) {
	for s.left = 0; position < tx.Units().Count(); position++ {
		s.left += int64(tx.Space().Live(s.unitAt(tx, position)))
	}
}

// Step verifies the next part. The scrub must be running.
func (s *Scrubber) Step(tx *zonelog.Tx) error {
	if s.inspected < ondisk.InspectSteps {
		return s.inspect(tx)
	}
	unit, ok := s.sweep.Unit(tx.Map())
	if !ok {
		return s.plan(tx)
	}
	adds := tx.Map().Note(ondisk.NoteScrubState)&scrubAddsChecksums != 0 && tx.Salt(unit) == 0 && (s.movesSlots || !tx.Units().IsSegment(unit))
	lost := s.mover.LostBlocks
	var err error
	if adds || s.toSave > 0 {
		err = s.move(tx)
	} else {
		err = s.verify(tx)
	}
	if lost = s.mover.LostBlocks - lost; lost == 0 || err != nil {
		return err
	}
	return s.countDamage(tx, lost)
}

func (s *Scrubber) countDamage(tx *zonelog.Tx, blocks int64) error {
	return s.setNotes(tx, map[int]uint32{ondisk.NoteScrubDamaged: uint32(min(int64(tx.Map().Note(ondisk.NoteScrubDamaged))+blocks, 1<<32-1))})
}

func (s *Scrubber) inspect(tx *zonelog.Tx) error {
	damage := tx.InspectMetadata(s.inspected)
	s.inspected++
	if damage == "" {
		return nil
	}
	s.log.Warn().Msg(damage + "; it is written anew, and nothing is lost")
	if err := tx.Renew(); err != nil {
		return err
	}
	return s.countDamage(tx, 1)
}

// plan lines up the next units that have live data, or ends the scrub.
func (s *Scrubber) plan(tx *zonelog.Tx) error {
	from, count := max(s.swept, int(tx.Map().Note(ondisk.NoteScrubUnit))), tx.Units().Count()
	s.countLeft(tx, from)
	if s.left == 0 {
		s.swept = 0
		s.sweep.Drop()
		s.log.Info().Uint32("damaged_blocks", tx.Map().Note(ondisk.NoteScrubDamaged)).Msg("the scrub has ended")
		return s.setNotes(tx, map[int]uint32{ondisk.NoteScrubState: 0, ondisk.NoteScrubUnit: 0, ondisk.NoteScrubEnded: uint32(time.Now().Unix())})
	}
	if err := s.setNotes(tx, map[int]uint32{ondisk.NoteScrubUnit: uint32(from)}); err != nil {
		return err
	}
	s.units = s.units[:0]
	for position := from; position < count && len(s.units) < scrubUnits; position++ {
		if unit := s.unitAt(tx, position); tx.Space().Live(unit) > 0 {
			s.units = append(s.units, unit)
		}
	}
	if len(s.units) > 0 {
		last := s.units[s.sweep.Plan(tx.Map(), tx.Units(), s.units)-1]
		s.swept = (last-tx.Units().FirstSegment()+count)%count + 1
	}
	return nil
}

const scrubOneUnit = true

func (s *Scrubber) verify(tx *zonelog.Tx) error {
	extents := s.sweep.Next(tx.Map(), cleaner.Limit{Blocks: s.tuning.StepBlocks, Extents: 4096}, scrubOneUnit)
	rereads := tx.IO().Rereads()
	_, damaged, err := s.mover.Fetch(tx, extents)
	switch {
	case err != nil:
		return err
	case len(damaged) > 0:
		return s.mover.GiveUp(tx, damaged)
	case tx.IO().Rereads() != rereads:
		s.log.Warn().Int64("near_offset", int64(extents[0].Start)*zbd.BlockSize).Msg("blocks could be read only at a second try, and are moved to a safe place")
		s.toSave = extent.Blocks(extents)
	default:
		s.left -= extent.Blocks(extents)
		s.sweep.Done()
	}
	return nil
}

// move verifies the next extents by copying them.
func (s *Scrubber) move(tx *zonelog.Tx) error {
	target, limit, err := s.place(tx)
	if limit.Blocks == 0 || err != nil {
		return err
	}
	extents := s.sweep.Next(tx.Map(), limit, scrubOneUnit)
	moved, err := s.mover.Move(tx, target, extents)
	if moved {
		s.left -= extent.Blocks(extents)
		s.toSave -= extent.Blocks(extents)
		s.sweep.Done()
	}
	return err
}
