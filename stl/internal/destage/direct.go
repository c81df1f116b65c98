package destage

import (
	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// Direct is a write of a long stream that skips the staging buffer.
type Direct struct {
	target placer.Target
	left   []item
}

// Left is the part that has not been placed yet.
func (w *Direct) Left() (from, to extent.Block) { return w.left[0].Start, w.left[0].End() }

// leadsTo reports whether the staged writes are one run of a stream, which ends at a block.
func leadsTo(tx *zonelog.Tx, next extent.Block) bool {
	s := tx.Staged()
	head, tail := s.Head(), s.Tail()
	if head == tail {
		return false
	}
	first, blocks := s.Write(tail).Start, s.BlocksBetween(tail, head)
	if s.Write(head-1).End() != next || first+extent.Block(blocks) != next {
		return false
	}
	_, continues := tx.Placer().Continues(first)
	return continues || blocks >= tx.Placer().LongBlocks()
}

// Admit returns nil unless a run goes on from the last write of a long stream, in the same zone. Else it must be given to Place.
func (d *Destager) Admit(tx *zonelog.Tx, run blockio.Run) (*Direct, error) {
	if leadsTo(tx, run.Start) {
		if err := d.All(tx); err != nil {
			return nil, err
		}
	}
	if target, continues := tx.Placer().Continues(run.Start); !continues || tx.LastEnd(target) != run.Start {
		return nil, nil
	}
	return &Direct{target: -1, left: []item{{Extent: extent.Extent{Start: run.Start, Count: run.Count(), Place: extent.None}, data: run.Data}}}, nil
}

// Place appends what is left of a direct write. None of that may be staged.
func (d *Destager) Place(tx *zonelog.Tx, w *Direct) error {
	if run := w.left[0].Extent; w.target < 0 {
		d.cleaner.Wrote(tx)
		d.account(tx, run)
		w.target = tx.Placer().Place(run, tx.StreamZones()).Target
	}
	return d.append(tx, w.target, &w.left)
}
