package ondisk

import (
	"errors"
	"fmt"

	"stld/internal/extent"
	"stld/metadata"
)

var errUnvouched = errors.New("its map is not the one that the disk describes")

// loadCheckpoint returns the map in a store, if it is this volume's and accept agrees.
func (s *State) loadCheckpoint(store metadata.Store, accept func(metadata.Checkpoint) error) (Table, error) {
	table := s.newTable(s.format2)
	defer table.pagesLoaded()
	return table, store.Load(func(c metadata.Checkpoint) error {
		if c.Volume != s.Volume {
			return fmt.Errorf("it belongs to another volume, %s", ID(c.Volume))
		}
		return accept(c)
	}, table.loadPage)
}

// hasDigest reports whether the last record has the digest of the map.
func (s *State) hasDigest() bool { return s.last.Flags&(flagFormat2|flagSnapshot) == flagFormat2 }

// fromCheckpoint takes nothing on the store's word: its map, with the journal's tail
// applied, must have the digest that the last record has.
func (s *State) fromCheckpoint(store metadata.Store) (err error) {
	s.Table, err = s.loadCheckpoint(store, func(c metadata.Checkpoint) error {
		s.Checkpoint = c
		switch {
		case c.Upto.Seq > s.Mark.Seq:
			return errAhead
		case c.From.Seq == 0:
			return errors.New("its first checkpoint was never finished")
		case !s.index.leads(c.From, c.Upto, s.Mark):
			return fmt.Errorf("it is stale: the journal does not lead on from its record %d", c.From.Seq)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := s.replay(s.Checkpoint.From); err != nil {
		return err
	}
	if err := s.Adopt(); err != nil {
		return err
	}
	switch {
	case s.hasDigest() && s.Map.Digest() == s.last.Part: // barrier: the digest before Badger's map
		return nil
	case s.format2:
		return errUnvouched
	case s.selfHeld: // format 1 has no digest
		return s.compareWithSnapshot()
	}
	return nil
}

// compareWithSnapshot reads the map again, from the disk alone.
func (s *State) compareWithSnapshot() error {
	digest, checkpoint := s.Map.Digest(), s.Checkpoint
	if err := s.fromSnapshot(); err != nil {
		return err
	}
	if s.Map.Digest() != digest {
		return errUnvouched
	}
	s.Checkpoint = checkpoint
	return nil
}

// wholeCheckpoint returns the store's map if all of it is as of one record, in whichever format it is.
func (s *State) wholeCheckpoint(store metadata.Store) (m *extent.Map, c metadata.Checkpoint, err error) {
	table, err := s.loadCheckpoint(store, func(stored metadata.Checkpoint) error {
		if c = stored; c.From != c.Upto {
			return errors.New("it was taken while the volume changed")
		}
		return nil
	})
	if err != nil {
		return nil, c, err
	}
	m, _, err = s.Convert(table)
	return m, c, err
}

// refuseAhead handles a store that has seen a later record than the journal has.
// If that one was the journal's last, only the blocks that the two maps disagree on are in doubt.
func (s *State) refuseAhead(store metadata.Store, c metadata.Checkpoint) {
	seen := c.Upto.Seq
	wasLast := seen >= s.reached && (seen == s.Mark.Seq+1 || s.reader.begun[seen]) && s.Frozen() == nil
	s.refuseTail(seen, "its journal ends at record %d, but Badger's folder saw a later one, so flushed writes are missing. "+
		"If the disk was put back from an older copy on purpose, delete that folder", s.Mark.Seq)
	later, _, err := s.wholeCheckpoint(store)
	if !wasLast || err != nil {
		return
	}
	for at := extent.Block(0); at < s.Map.Blocks(); {
		theirs := later.At(at, s.Map.Blocks())
		ours := s.Map.At(at, theirs.End())
		if ours.Place != theirs.Place || !s.sameSalts(ours, later) {
			s.Map.Set(extent.Extent{Start: at, Count: ours.Count, Place: extent.Lost}, nil)
		}
		at = ours.End()
	}
	// A checkpoint follows the placing of every write, and those may have been overwritten since.
	for _, w := range s.Carried {
		s.Map.Set(extent.Extent{Start: w.Start, Count: int32(len(w.Data) / blockSize), Place: extent.Lost}, nil)
	}
	s.Carried, s.unbounded = nil, false
	s.Census, _ = s.verify(s.Map) // it was sound, and has only lost blocks
}

func (s *State) sameSalts(e extent.Extent, other *extent.Map) bool {
	same := true
	s.Units.Parts(e, func(_ extent.Extent, unit int) {
		same = same && s.Map.Note(SaltNote(unit)) == other.Note(SaltNote(unit))
	})
	return same
}

// fromCheckpointAlone is the last resort for reading out a volume whose journal and snapshots are gone.
func (s *State) fromCheckpointAlone(store metadata.Store) (err error) {
	s.format2 = s.super.Version > 1
	if s.Map, s.Checkpoint, err = s.wholeCheckpoint(store); err != nil {
		return err
	}
	s.Table, s.Mark, s.Rebuilt = Extents{s.Map}, s.Checkpoint.From, nil
	if err := s.Adopt(); err != nil {
		return err
	}
	s.last.Seq, s.last.Stamp = s.Mark.Seq, s.label.stamp
	s.refuseTail(max(s.Mark.Seq, s.label.stamp), "its journal and both snapshots are gone, and only Badger's folder has its map, as of record %d", s.Mark.Seq)
	return s.reader.outage
}
