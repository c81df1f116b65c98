package stl

import (
	"errors"
	"fmt"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
)

// maxStepBlocks is the most that one step reads, and then writes: 16 MiB.
const maxStepBlocks = 4096

// mover is the one mechanism of cleaning: it copies a list of live extents to a
// head. It belongs to the turn.
//
// A step reads its blocks and changes the map in one turn, so nothing can be
// destaged in between. A write that is staged meanwhile hides both places, and is
// placed later: it wins. A block that cannot be read or verified is never copied.
type mover struct {
	table   *table
	io      *blockio.IO
	gather  *gather
	heads   *heads
	ledger  *ledger
	commits *committer
	log     zerolog.Logger
	copier
	buf []byte

	pieces  []piece
	runs    []blockio.Run
	damaged []extent.Extent
	// spent is the estimated time of the disk that cleaning has taken.
	spent float64
	// movedBlocks have been copied, and lostBlocks given up.
	movedBlocks, lostBlocks int64
}

func (m *mover) stepBlocks() int32 { return int32(len(m.buf) / blockSize) }

// fetch reads extents, which fit in the buffer, in the disk's order. It returns a run for each, unless some
// blocks are damaged: then it returns those. Both are valid until the next call.
func (m *mover) fetch(extents []extent.Extent) (runs []blockio.Run, damaged []extent.Extent, err error) {
	m.pieces, m.runs, m.damaged = m.pieces[:0], m.runs[:0], m.damaged[:0]
	at := int32(0)
	for _, e := range extents {
		m.runs = append(m.runs, blockio.Run{Start: e.Start, Data: blocksOf(m.buf, at, e.Count)})
		for e.Count > 0 {
			p := m.table.cut(e)
			p.at = at
			m.pieces = append(m.pieces, p)
			e, at = e.Skip(p.Count), at+p.Count
		}
	}
	sortByPlace(m.pieces)
	before := extent.Extent{Place: extent.None}
	for _, p := range m.pieces {
		if !p.Place.Stored() {
			m.clear(p.in(m.buf))
		} else if data := m.gather.find(p.Extent); data != nil {
			m.copy(p.in(m.buf), data)
		} else {
			m.spent += cleaner.ReadSeconds(before, p.Extent)
			before = p.Extent
			if err := m.read(p); err != nil {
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
func (m *mover) read(p piece) error {
	err := m.io.Read(p.in(m.buf), p.Extent, p.salt)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, retry.ErrOutage) || errors.Is(err, retry.ErrDropped):
		return fmt.Errorf("reading %s: %w", m.io.DeviceName(p.Place), err)
	case p.Count == 1:
		m.damaged = extent.Join(m.damaged, p.Extent)
		return nil
	}
	half := p.Count / 2
	if err := m.read(piece{p.First(half), p.salt, p.at}); err != nil {
		return err
	}
	return m.read(piece{p.Skip(half), p.salt, p.at + half})
}

// giveUp records damaged blocks as lost.
func (m *mover) giveUp(damaged []extent.Extent) error {
	// Blocks that a drive has dropped may still be whole where they were copied from.
	if err := m.commits.commit(); err != nil {
		return err
	}
	blocks, extents := int64(0), m.table.extents
	for _, e := range damaged {
		for e.Count > 0 {
			if _, err := m.commits.reserve(); err != nil {
				return err
			}
			part := extents.At(e.Start, e.End())
			if part.Place == e.Place {
				m.ledger.set(extent.Extent{Start: part.Start, Count: part.Count, Place: extent.Lost})
				blocks += int64(part.Count)
			}
			e = e.Skip(part.Count)
		}
	}
	m.lostBlocks += blocks
	m.log.Error().Int64("blocks", blocks).Int64("near_offset", int64(damaged[0].Start)*blockSize).
		Msg("blocks could not be read or have a wrong checksum, and are lost; they give EIO until they are written again")
	return nil
}

// move copies extents to a head that has room for them. If it returns false none
// has moved, but some may have been lost: the list must be made again.
func (m *mover) move(head placer.Head, extents []extent.Extent) (bool, error) {
	runs, damaged, err := m.fetch(extents)
	if err != nil {
		return false, err
	}
	if len(damaged) > 0 {
		return false, m.giveUp(damaged)
	}
	return m.write(head, runs)
}

// write appends what fetch returned.
func (m *mover) write(head placer.Head, runs []blockio.Run) (bool, error) {
	blocks := int64(0)
	for _, run := range runs {
		blocks += int64(run.Count())
	}
	m.spent += cleaner.SeekSeconds + float64(blocks)*cleaner.BlockSeconds
	m.movedBlocks += blocks
	return m.heads.append(head, runs)
}
