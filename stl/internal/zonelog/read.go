package zonelog

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"stld/internal/extent"
)

const (
	// A read is looked up in rounds of at most this many pieces and blocks.
	roundPieces = 256
	roundBlocks = 1024
)

// piece is an extent that is not stored, or lies in one unit.
type piece struct {
	extent.Extent
	salt uint32
	at   int32 // its first block in a buffer
}

// in returns the piece's part of the buffer.
func (p piece) in(buf []byte) []byte { return BlocksOf(buf, p.at, p.Count) }

// BlocksOf returns count blocks of buf, from block at.
func BlocksOf(buf []byte, at, count int32) []byte {
	return buf[int(at)*blockSize : int(at+count)*blockSize]
}

// first returns at most count blocks from the start of the piece, and skip the rest.
func (p piece) first(count int32) piece { return piece{p.First(count), p.salt, p.at} }

func (p piece) skip(count int32) piece {
	count = min(count, p.Count)
	return piece{p.Skip(count), p.salt, p.at + count}
}

// bounds are its blocks in the buffer.
func (p piece) bounds() (from, to int) { return int(p.at), int(p.at + p.Count) }

// cut returns the first piece of an extent.
func (t *table) cut(e extent.Extent) piece {
	if !e.Place.Stored() {
		return piece{Extent: e}
	}
	part, unit := t.units.Cut(e)
	return piece{Extent: part, salt: t.Salt(unit)}
}

// sortByPlace puts pieces in the disk's order.
func sortByPlace(pieces []piece) {
	slices.SortFunc(pieces, func(a, b piece) int { return cmp.Compare(a.Place, b.Place) })
}

// Read fills p with the newest data of whole blocks.
func (l *Log) Read(p []byte, first extent.Block) error {
	var pieces [8]piece // most reads have no more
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
// unwritten, pins the rest and adds it to pieces while those are few enough, and returns how far it came.
func (t *table) lookUp(pieces []piece, p []byte, first, at, end extent.Block) ([]piece, extent.Block, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, 0, ErrClosed
	}
	for at < end && len(pieces) < roundPieces {
		count, data := t.staged.Find(at, end)
		next := piece{Extent: extent.Extent{Start: at, Count: count}}
		if data == nil {
			next = t.cut(t.extents.At(at, next.End()))
		}
		next.at, at = int32(at-first), next.End()
		switch {
		case data != nil:
			t.io.Copy(next.in(p), data)
		case next.Place == extent.None:
			t.io.Clear(next.in(p))
		case next.Place.IsLost():
			return nil, 0, fmt.Errorf("block %d is lost until it is written again: %w", next.Start, syscall.EIO)
		default:
			pieces = append(pieces, next)
		}
	}
	t.pins.pin(pieces)
	return pieces, at, nil
}

func (l *Log) readPinned(pieces []piece, p []byte) error {
	defer l.table.pins.unpin(pieces)
	sortForReading(pieces)
	for _, next := range pieces {
		if cause := l.table.io.Read(next.in(p), next.Extent, next.salt); cause != nil {
			l.logger.Error().Err(cause).Int64("offset", int64(next.Start)*blockSize).Msg("a read failed; stlctl scrub lists what is damaged")
			return asEIO(fmt.Errorf("reading block %d: %w", next.Start, cause))
		}
	}
	return nil
}

// sortForReading puts the pieces of a request, which come in logical order, in the disk's order. It starts with
// the first and ends with the last, since the requests before and after often go on from those.
func sortForReading(pieces []piece) {
	if len(pieces) <= 2 {
		return
	}
	first, last := pieces[0], pieces[len(pieces)-1]
	sortByPlace(pieces)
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

// Rereads counts the reads that failed at first and then succeeded.
func (tx *Tx) Rereads() int64 { return tx.io.Rereads() }

// ForgetReads makes the next reads go to the device for every sector.
func (tx *Tx) ForgetReads() { tx.io.ForgetReads() }
