package zonelog

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/mapped"
	"stld/stl/internal/staging"
)

// StageLimit bounds the staging buffer.
type StageLimit struct{ Writes, Blocks int }

// Staging describes the staging buffer.
type Staging struct {
	// Head is the number of the next write, and Tail that of the oldest.
	Head, Tail uint64
	Blocks     int
}

// Due reports that the buffer is three quarters full.
func (s Staging) Due(limit StageLimit) bool {
	return 4*int(s.Head-s.Tail) > 3*limit.Writes || 4*s.Blocks > 3*limit.Blocks
}

func (t *table) staging() Staging {
	if t.closed {
		return Staging{}
	}
	return Staging{Head: t.staged.Head(), Tail: t.staged.Tail(), Blocks: t.staged.HeldBlocks()}
}

// Staging is empty once the log is closed.
func (l *Log) Staging() Staging {
	l.table.mu.RLock()
	defer l.table.mu.RUnlock()
	return l.table.staging()
}

// Stage copies the first blocks of data into the staging buffer, and counts them. It takes none if that is full.
func (l *Log) Stage(start extent.Block, data []byte, limit StageLimit) (count int32, after Staging, err error) {
	t, s := l.table, l.table.staged
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := l.unwritable(); err != nil {
		return 0, after, err
	}
	if t.ended {
		return 0, after, ErrClosed
	}
	count = s.Fit(start, len(data)/blockSize)
	if writes, blocks := s.Held(); writes > 0 && (writes >= limit.Writes || blocks+int(count) > limit.Blocks) {
		return 0, t.staging(), nil
	}
	s.Add(start, BlocksOf(data, 0, count))
	return count, t.staging(), nil
}

// FindStaged returns the length of the first run of a range, and its newest data, or nil if it is not staged.
func (tx *Tx) FindStaged(from, to extent.Block) (count int32, data []byte) {
	tx.mu.RLock()
	defer tx.mu.RUnlock()
	return tx.staged.Find(from, to)
}

// StagedAfter returns the number that follows the last staged write into a range, or 0 if there is none.
func (tx *Tx) StagedAfter(from, to extent.Block) uint64 {
	s := tx.staged
	tx.mu.RLock()
	overlaps := s.Overlaps(from, to)
	tx.mu.RUnlock()
	for n := s.Head(); overlaps && n > s.Tail(); n-- {
		if w := s.Write(n - 1); w.Start < to && from < w.End() {
			return n
		}
	}
	return 0
}

// Unstage drops the staged writes below upto, all of whose blocks the map has. Runs is what staging.Buffer.Sorted gave.
func (tx *Tx) Unstage(upto uint64, runs []extent.Extent) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.staged.Retire(upto, runs)
}

// Rest gives back the memory of an empty staging buffer, and of the copies that have ended.
func (tx *Tx) Rest() {
	for _, c := range tx.copies {
		if c.blocks == 0 {
			mapped.Discard(c.buf)
		}
	}
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.staged.Discard()
}

// Park takes the blocks of a copy that has been read out of the map, and leaves them to the staging buffer
// and the journal, as many as those can carry. No client may be writing.
func (tx *Tx) Park(c *Copy) error {
	s := tx.staged
	for tx.CanCarry(s.Head()) {
		if err := tx.commitCarrying(s.Head()); err != nil {
			return err
		}
		runs := tx.Runs(c, cleaner.Limit{Blocks: int32(tx.media.DataBlocks), Extents: 1})
		if len(runs) == 0 {
			return nil
		}
		run := runs[0]
		count, staged := s.Find(run.Start, run.Start+extent.Block(run.Count()))
		if staged != nil { // and durable, by that commit
			tx.set(extent.Extent{Start: run.Start, Count: count, Place: extent.None})
			continue
		}
		writes, blocks := s.Held()
		if count = s.Fit(run.Start, min(int(count), tx.media.CarryBlocks-blocks)); count <= 0 || writes == staging.MaxWrites {
			return nil
		}
		tx.mu.Lock()
		s.Add(run.Start, BlocksOf(run.Data, 0, count))
		tx.mu.Unlock()
	}
	return nil
}
