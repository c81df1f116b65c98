// Package scrub verifies the metadata, and then all live data in the disk's order.
package scrub

import (
	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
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
	log    *zonelog.Log
	copy   *zonelog.Copy
	tuning *tuning.Values
	logger zerolog.Logger
	// movesSlots says that blocks without checksums in the cache get some too.
	movesSlots bool

	inspected int // parts of the metadata
	// inspect is the look at the last of them, until it has run. Suspect is its result.
	inspect func() bool
	suspect bool

	sweep cleaner.Sweep
	units []int
	// left is the live blocks that have not been verified.
	left  int64
	spent float64
	// The run under way, if it has any blocks. Moves says that it is written elsewhere.
	runBlocks, rereads int64
	runStart           extent.Block
	moves              bool
}

// New returns the scrubber of a log. One goroutine at a time may use it, but any that has the Tx may call Left.
func New(log *zonelog.Log, tx *zonelog.Tx, movesSlots bool, t *tuning.Values, logger zerolog.Logger) (s *Scrubber, err error) {
	s = &Scrubber{log: log, tuning: t, logger: logger, movesSlots: movesSlots}
	s.countLeft(tx, int(tx.Map().Note(ondisk.NoteScrubUnit)))
	s.copy, err = tx.NewCopy(t.ScrubBlocks)
	return s, err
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
		s.inspected, s.inspect, s.suspect = 0, nil, false
		s.dropRun(tx)
		s.sweep.Drop()
		s.left = tx.Map().Total().Stored
	}
	if addChecksums {
		state |= scrubAddsChecksums
	}
	notes[ondisk.NoteScrubState] = state&^scrubPaused | scrubRunning
	tx.ForgetReads()
	return s.setNotes(tx, notes)
}

// Stop pauses a scrub, or with forget set gives it up.
func (s *Scrubber) Stop(tx *zonelog.Tx, forget bool) error {
	state := tx.Map().Note(ondisk.NoteScrubState)
	if state == 0 {
		return nil
	}
	s.dropRun(tx)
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
