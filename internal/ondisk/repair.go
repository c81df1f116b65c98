package ondisk

import (
	"errors"
	"fmt"
	"slices"

	"stld/internal/extent"
	"stld/metadata"
)

// ErrUnbounded is wrapped by Repair's refusal of a journal whose last records are gone.
var ErrUnbounded = errors.New("nothing tells which blocks the missing records changed")

// RepairOptions are the choices of Repair.
type RepairOptions struct {
	// KeepOlder accepts the volume as of its last whole record, though later ones are missing.
	KeepOlder bool
	// Accept, if set, is told which volume it is. Its error ends Repair.
	Accept func(ID) error
	// Confirm is shown the problems, and the ranges that will be lost, before anything is written. Its error ends Repair.
	Confirm func(Report) error
}

// Repair makes a damaged volume writable again, in place. What is lost or in
// doubt gives EIO until it is written again. It returns what it found, and
// changes nothing if that is sound.
//
// One snapshot, numbered beyond every record that was ever begun, is the whole
// repair. A cut before that is whole leaves the volume as it was.
func Repair(d Disks, store metadata.Store, options RepairOptions) (Report, error) {
	m, err := newMedia(d)
	if err != nil {
		return Report{}, err
	}
	m.unwipe = true
	s, err := m.salvage(store)
	if err != nil {
		return Report{}, err
	}
	if options.Accept != nil {
		if err := options.Accept(s.Volume); err != nil {
			return Report{}, err
		}
	}
	if err := s.Frozen(); err != nil {
		return Report{}, err
	}
	report := s.report()
	switch {
	case report.Sound:
		return report, nil
	case s.unbounded && !options.KeepOlder:
		return report, fmt.Errorf("%s %w: its journal's last records are gone, and %w. Any block may hold older data than was flushed. "+
			"Restore the volume from a backup; or accept that with --keep-older, and check all that is stored on it", s.ZonedName, ErrCorrupt, ErrUnbounded)
	}
	if err := options.Confirm(report); err != nil {
		return report, err
	}
	lost := slices.Collect(func(yield func(extent.Extent) bool) {
		for e := range s.Map.All() {
			if e.Place == extent.Lost && !yield(e) {
				return
			}
		}
	})
	for _, e := range lost {
		e.Place = extent.WrittenOff
		s.Map.Set(e, nil)
	}
	return report, s.restart()
}

// restart begins the journal anew from the state in memory.
func (s *State) restart() error {
	if err := s.leaveRoomForLabel(); err != nil {
		return err
	}
	if s.OnCache && s.Zones[s.label.zones[0]].WrittenBytes == 0 {
		if err := s.relabel(); err != nil {
			return err
		}
	}
	if err := s.upgradeSuperblocks(); err != nil {
		return err
	}
	if err := s.writeSuperblocks(); err != nil {
		return err
	}
	j, every := s.journal(), allBands()
	j.last.Seq, j.last.Flags, j.last.Run = max(s.reached, s.Mark.Seq)+2, flagRepair, random64()
	j.history, j.format, j.digest = newHistory(&j.last.header, &every), flagFormat2, s.Map.Digest()
	j.used = int(s.super.JournalBlocks)
	if err := j.renewSnapshots(Extents{s.Map}, s.Carried); err != nil {
		return err
	}
	s.cacheWritten = s.Cache != nil
	return j.Commit(Commit{Settled: s.Settled, Sealed: len(s.Carried) == 0, Sync: true})
}
