package ondisk

import "errors"

// journal returns a Journal that stands after the last record.
func (s *State) journal() *Journal {
	j := newJournal(s.Media)
	j.last.header, j.history, j.newest = s.last, newHistory(&s.last, &s.lastBands), s.newest
	if j.format = s.Table.flags(); j.format != 0 {
		j.digest = s.Map.Digest()
	}
	j.used = int(s.super.JournalBlocks) // if only a snapshot has that record, start a new half
	if n := len(s.index); n > 0 {
		f := s.index[n-1]
		if j.half = f.half; f.Mark == s.Mark {
			j.used = int(f.end - s.super.journalAt(f.half))
		}
	}
	return j
}

// Resume repairs the Damage and opens the journal for a new run. Table and Carried
// must be as Recover gave them. It may be cut short at any point.
func (s *State) Resume(run uint64) (*Journal, error) {
	if s.Refusal != nil {
		return nil, s.Refusal
	}
	if err := s.Frozen(); err != nil {
		return nil, err
	}
	if s.reader == nil {
		return nil, errors.New("the volume has already been resumed")
	}
	if s.staleSuper {
		if err := s.writeSuperblocks(); err != nil {
			return nil, err
		}
	}
	if err := s.leaveRoomForLabel(); err != nil {
		return nil, err
	}
	j := s.journal()
	needed := 0
	for _, snap := range s.snapshots {
		if snap.err != nil {
			needed++
		}
	}
	if !s.selfHeld || s.snapshots[s.newest].Seq < s.last.SnapshotSeq || j.Full() {
		needed = max(needed, 1)
	}
	for range needed {
		if err := j.snapshot(s.Table, s.Carried); err != nil {
			return nil, err
		}
	}
	if j.Full() {
		j.half, j.used = 1-j.half, 0
	}
	s.reader, s.index = nil, nil
	// A process that died may have written the cache device without stamping it.
	s.cacheWritten = s.Cache != nil
	// One block, and so atomic, it overwrites the header of any torn record.
	// No mixture of that record with a later one can then pass for it.
	j.last.Run = run
	return j, j.Commit(Commit{Settled: s.Settled, Sync: s.damagedSuper})
}
