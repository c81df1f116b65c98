package scrub

import (
	"math"
	"time"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// Reading reports whether Read comes next, and not Step.
func (s *Scrubber) Reading() bool { return s.inspect != nil || s.sweep.Scanning() || s.copy.Reading() }

// Read does a piece of what needs no lock. It has up to width commands in flight.
func (s *Scrubber) Read(width int) (err error) {
	switch {
	case s.inspect != nil:
		s.suspect, s.inspect = s.inspect(), nil
	case s.sweep.Scanning():
		s.sweep.Scan(s.log.ViewMap)
	default:
		var seconds float64
		seconds, err = s.copy.Read(width)
		s.spent += seconds
	}
	return err
}

// Spent is the time that a disk would have needed for its reads.
func (s *Scrubber) Spent() float64 { return s.spent }

// Busy reports whether a run is under way.
func (s *Scrubber) Busy() bool { return s.runBlocks > 0 || s.Reading() }

// Step acts on what was read, or lines up the next reads. It is false unless a scrub is running.
func (s *Scrubber) Step(tx *zonelog.Tx) (bool, error) {
	running, _ := State(tx.Map())
	switch {
	case !running:
		return false, nil
	case s.suspect:
		return true, s.confirm(tx)
	case s.inspected < ondisk.InspectSteps:
		s.inspect = tx.Inspector(s.inspected)
		s.inspected++
		return true, nil
	case s.runBlocks > 0:
		return true, s.endRun(tx)
	}
	unit, ok := s.sweep.Unit(tx.Map())
	if !ok {
		return true, s.plan(tx)
	}
	const oneUnit = true
	extents := s.sweep.Next(tx.Map(), cleaner.Limit{Blocks: s.tuning.ScrubBlocks, Extents: int(s.tuning.ScrubBlocks)}, oneUnit)
	tx.Begin(s.copy, extents, nil)
	s.runBlocks, s.runStart, s.rereads = extent.Blocks(extents), extents[0].Start, tx.Rereads()
	adds := tx.Map().Note(ondisk.NoteScrubState)&scrubAddsChecksums != 0
	s.moves = adds && tx.Salt(unit) == 0 && (s.movesSlots || !tx.Units().IsSegment(unit))
	return true, nil
}

// confirm looks again, and now with no commit beside it, at the part of the metadata that seemed damaged.
func (s *Scrubber) confirm(tx *zonelog.Tx) error {
	s.suspect = false
	damage := tx.InspectMetadata(s.inspected - 1)
	if damage == "" {
		return nil
	}
	s.logger.Warn().Msg(damage + "; it is written anew, and nothing is lost")
	if err := tx.Renew(); err != nil {
		return err
	}
	return s.countDamage(tx, 1)
}

// endRun records the damage that a run has met, and moves its blocks if they need a better place.
func (s *Scrubber) endRun(tx *zonelog.Tx) error {
	lost, err := tx.GiveUp(s.copy)
	if err == nil && lost > 0 {
		err = s.countDamage(tx, lost)
	}
	if err != nil || s.copy.Reading() {
		return err
	}
	if !s.moves && tx.Rereads() != s.rereads {
		s.logger.Warn().Int64("near_offset", int64(s.runStart)*zbd.BlockSize).Msg("blocks could be read only at a second try, and are moved to a safe place")
		s.moves = true
	}
	if s.moves && !s.copy.Done() {
		return s.relocate(tx)
	}
	s.left -= s.runBlocks
	s.sweep.Done()
	s.dropRun(tx)
	return nil
}

func (s *Scrubber) relocate(tx *zonelog.Tx) error {
	target, limit, err := tx.Allot((*zonelog.Tx).ForMoves)
	if err == nil {
		_, err = tx.Relocate(s.copy, target, limit)
	}
	return err
}

func (s *Scrubber) dropRun(tx *zonelog.Tx) {
	s.runBlocks = 0
	tx.End(s.copy)
}

func (s *Scrubber) countDamage(tx *zonelog.Tx, blocks int64) error {
	total := min(int64(tx.Map().Note(ondisk.NoteScrubDamaged))+blocks, math.MaxUint32)
	return s.setNotes(tx, map[int]uint32{ondisk.NoteScrubDamaged: uint32(total)})
}

// plan lines up the next units that have live data, or ends the scrub.
func (s *Scrubber) plan(tx *zonelog.Tx) error {
	units := tx.Units()
	from, count := int(tx.Map().Note(ondisk.NoteScrubUnit)), units.Count()
	if last, swept := s.sweep.Last(); swept {
		from = (last-units.FirstSegment()+count)%count + 1
	}
	s.countLeft(tx, from)
	if s.left == 0 {
		s.sweep.Drop()
		s.logger.Info().Uint32("damaged_blocks", tx.Map().Note(ondisk.NoteScrubDamaged)).Msg("the scrub has ended")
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
	s.sweep.Plan(tx.Map(), units, s.units, s.tuning.ScanExtents)
	return nil
}
