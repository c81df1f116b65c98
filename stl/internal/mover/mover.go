// Package mover copies lists of extents.
package mover

import (
	"errors"
	"fmt"

	"stld/internal/extent"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/mapped"
	"stld/stl/internal/placer"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

const blockSize = zbd.BlockSize

// Mover is the one mechanism of cleaning: it copies a list of live extents to a
// target.
//
// A step reads its blocks and changes the map in one turn, so nothing can be
// destaged in between. A write that is staged meanwhile hides both places, and is
// placed later: it wins. A block that cannot be read or verified is never copied.
type Mover struct {
	Gather   Gather
	buf, mem []byte

	pieces  []zonelog.Piece
	runs    []blockio.Run
	damaged []extent.Extent
	// Spent is the estimated time of the disk that cleaning has taken.
	Spent float64
	// MovedBlocks have been copied, and LostBlocks given up.
	MovedBlocks, LostBlocks int64
}

// New maps the buffers.
func New(t *tuning.Values) (*Mover, error) {
	mem, err := mapped.Memory(int(t.StepBlocks+t.GatherBlocks) * blockSize)
	if err != nil {
		return nil, err
	}
	return &Mover{mem: mem, buf: zonelog.BlocksOf(mem, 0, t.StepBlocks), Gather: Gather{buf: zonelog.BlocksOf(mem, t.StepBlocks, t.GatherBlocks)}}, nil
}

// Rest gives back the memory for now.
func (m *Mover) Rest() {
	m.Gather.Plan(nil, nil)
	mapped.Discard(m.mem)
}

// Close gives it back for good.
func (m *Mover) Close() error { return mapped.Unmap(m.mem) }

// Fetch reads extents, which fit in the buffer, in the disk's order. It returns a run for each, unless some
// blocks are damaged: then it returns those. Both are valid until the next call.
func (m *Mover) Fetch(tx *zonelog.Tx, extents []extent.Extent) (runs []blockio.Run, damaged []extent.Extent, err error) {
	m.pieces, m.runs, m.damaged = m.pieces[:0], m.runs[:0], m.damaged[:0]
	at := int32(0)
	for _, e := range extents {
		m.runs = append(m.runs, blockio.Run{Start: e.Start, Data: zonelog.BlocksOf(m.buf, at, e.Count)})
		for e.Count > 0 {
			p := tx.Cut(e)
			p.At = at
			m.pieces = append(m.pieces, p)
			e, at = e.Skip(p.Count), at+p.Count
		}
	}
	zonelog.SortByPlace(m.pieces)
	before := extent.Extent{Place: extent.None}
	for _, p := range m.pieces {
		if !p.Place.Stored() {
			tx.IO().Clear(p.In(m.buf))
		} else if data := m.Gather.find(p.Extent); data != nil {
			tx.IO().Copy(p.In(m.buf), data)
		} else {
			m.Spent += cleaner.ReadSeconds(before, p.Extent)
			before = p.Extent
			if err := m.read(tx, p); err != nil {
				return nil, nil, err
			}
		}
	}
	if len(m.damaged) > 0 {
		return nil, m.damaged, nil
	}
	return m.runs, nil, nil
}

// read reads a piece, and halves it until it has found each block that is damaged. An outage loses nothing.
func (m *Mover) read(tx *zonelog.Tx, p zonelog.Piece) error {
	err := tx.IO().Read(p.In(m.buf), p.Extent, p.Salt)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, retry.ErrOutage) || errors.Is(err, retry.ErrDropped):
		return fmt.Errorf("reading %s: %w", tx.IO().DeviceName(p.Place), err)
	case p.Count == 1:
		m.damaged = extent.Join(m.damaged, p.Extent)
		return nil
	}
	half := p.Count / 2
	if err := m.read(tx, zonelog.Piece{Extent: p.First(half), Salt: p.Salt, At: p.At}); err != nil {
		return err
	}
	return m.read(tx, zonelog.Piece{Extent: p.Skip(half), Salt: p.Salt, At: p.At + half})
}

// GiveUp records damaged blocks as lost.
func (m *Mover) GiveUp(tx *zonelog.Tx, damaged []extent.Extent) error {
	blocks, err := tx.GiveUp(damaged)
	m.LostBlocks += blocks
	return err
}

// Move copies extents to a target that has room for them. If it returns false none
// has moved, but some may have been lost: the list must be made again.
func (m *Mover) Move(tx *zonelog.Tx, target placer.Target, extents []extent.Extent) (bool, error) {
	runs, damaged, err := m.Fetch(tx, extents)
	if err != nil {
		return false, err
	}
	if len(damaged) > 0 {
		return false, m.GiveUp(tx, damaged)
	}
	return m.write(tx, target, runs)
}

// write appends what Fetch returned.
func (m *Mover) write(tx *zonelog.Tx, target placer.Target, runs []blockio.Run) (bool, error) {
	blocks := int64(0)
	for _, run := range runs {
		blocks += int64(run.Count())
	}
	m.Spent += cleaner.SeekSeconds + float64(blocks)*cleaner.BlockSeconds
	m.MovedBlocks += blocks
	return tx.Append(target, runs)
}
