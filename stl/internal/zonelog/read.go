package zonelog

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
)

const (
	// A read is looked up in rounds of at most this many pieces and blocks.
	roundPieces = 32
	roundBlocks = 1024
)

// Piece is an extent that is not stored, or lies in one unit.
type Piece struct {
	extent.Extent
	Salt uint32
	At   int32 // its first block in a buffer
}

// In returns the piece's part of the buffer.
func (p Piece) In(buf []byte) []byte { return BlocksOf(buf, p.At, p.Count) }

// BlocksOf returns count blocks of buf, from block at.
func BlocksOf(buf []byte, at, count int32) []byte {
	return buf[int(at)*blockSize : int(at+count)*blockSize]
}

// Cut returns the first piece of an extent.
func (t *table) Cut(e extent.Extent) Piece {
	if !e.Place.Stored() {
		return Piece{Extent: e}
	}
	part, unit := t.units.Cut(e)
	return Piece{Extent: part, Salt: t.Salt(unit)}
}

// SortByPlace puts pieces in the disk's order.
func SortByPlace(pieces []Piece) {
	slices.SortFunc(pieces, func(a, b Piece) int { return cmp.Compare(a.Place, b.Place) })
}

// Read fills p with the newest data of whole blocks.
func (l *Log) Read(p []byte, first extent.Block) error {
	var pieces [roundPieces]Piece
	for at, end := first, first+extent.Block(len(p)/blockSize); at < end; {
		found, next, err := l.table.lookUp(pieces[:0], p, first, at, min(end, at+roundBlocks))
		if err != nil {
			return err
		}
		if err := l.readPinned(found, p); err != nil {
			return err
		}
		at = next
	}
	return nil
}

// lookUp goes through a range of a read of p, which starts at block first. It serves what is staged or
// unwritten, pins the rest and adds it to pieces while that has capacity, and returns how far it came.
func (t *table) lookUp(pieces []Piece, p []byte, first, at, end extent.Block) ([]Piece, extent.Block, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, 0, ErrClosed
	}
	for at < end && len(pieces) < cap(pieces) {
		count, data := t.staged.Find(at, end)
		next := Piece{Extent: extent.Extent{Start: at, Count: count}}
		if data == nil {
			next = t.Cut(t.extents.At(at, next.End()))
		}
		next.At, at = int32(at-first), next.End()
		switch {
		case data != nil:
			t.io.Copy(next.In(p), data)
		case next.Place == extent.None:
			t.io.Clear(next.In(p))
		case next.Place.IsLost():
			return nil, 0, fmt.Errorf("block %d is lost until it is written again: %w", next.Start, syscall.EIO)
		default:
			pieces = append(pieces, next)
		}
	}
	t.pins.pin(pieces)
	return pieces, at, nil
}

func (l *Log) readPinned(pieces []Piece, p []byte) error {
	defer l.table.pins.unpin(pieces)
	sortForReading(pieces)
	for _, next := range pieces {
		if cause := l.table.io.Read(next.In(p), next.Extent, next.Salt); cause != nil {
			l.logger.Error().Err(cause).Int64("offset", int64(next.Start)*blockSize).Msg("a read failed; stlctl scrub lists what is damaged")
			return asEIO(fmt.Errorf("reading block %d: %w", next.Start, cause))
		}
	}
	return nil
}

// sortForReading puts the pieces of a request, which come in logical order, in the disk's order. It starts with
// the first and ends with the last, since the requests before and after often go on from those.
func sortForReading(pieces []Piece) {
	if len(pieces) <= 2 {
		return
	}
	first, last := pieces[0], pieces[len(pieces)-1]
	SortByPlace(pieces)
	Rotate(pieces, slices.Index(pieces, first))
	if i := slices.Index(pieces, last); !pieces[i-1].Near(last.Extent) {
		Rotate(pieces[i:], 1)
	}
}

// Rotate moves the first n items to the end.
func Rotate[T interface{ End() extent.Block }](items []T, n int) {
	slices.Reverse(items[:n])
	slices.Reverse(items[n:])
	slices.Reverse(items)
}

// Allocated returns where the run of blocks at from ends, by to, and whether it holds data. A long run may end early.
func (l *Log) Allocated(from, to extent.Block) (end extent.Block, data bool, err error) {
	t := l.table
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return 0, false, ErrClosed
	}
	for i := 0; i <= roundBlocks && from < to; i++ {
		e := t.extents.At(from, to)
		count, staged := t.staged.Find(from, e.End())
		written := staged != nil || e.Place != extent.None
		if i > 0 && written != data {
			break
		}
		data, from = written, from+extent.Block(count)
	}
	return from, data, nil
}

// IO is for reads of what the map points to, which stays in place for as long as the Tx does not change it.
func (tx *Tx) IO() *blockio.IO { return tx.io }
