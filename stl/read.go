package stl

import (
	"fmt"
	"slices"
	"syscall"

	"stld/internal/extent"
)

const (
	// A read is looked up in rounds of at most this many pieces and blocks.
	roundPieces = 32
	roundBlocks = 1024
)

// ReadAt reads len(p) bytes.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	err := v.begin(offset, int64(len(p)))
	done := 0
	for done < len(p) && err == nil {
		at, rest := offset+int64(done), p[done:]
		block, inside := extent.Block(at/blockSize), int(at%blockSize)
		n := len(rest) / blockSize * blockSize
		if inside != 0 || n == 0 {
			n, err = v.readSectors(rest, block, inside)
		} else {
			err = v.readThrough(rest[:n], block)
		}
		if err == nil {
			done += n
		}
	}
	v.counts.hostRead.Add(int64(done))
	if v.readCache != nil {
		v.readCache.countRequest()
	}
	return done, err
}

func (v *Volume) readSectors(p []byte, block extent.Block, inside int) (int, error) {
	whole := <-v.partialRoom
	defer func() { v.partialRoom <- whole }()
	if err := v.readThrough(whole.buf, block); err != nil {
		return 0, err
	}
	return copy(p, whole.buf[inside:]), nil
}

func (v *Volume) readThrough(p []byte, first extent.Block) error {
	if v.readCache != nil {
		return v.readCache.read(p, first)
	}
	return v.readBlocks(p, first)
}

// readBlocks reads whole blocks, past the read cache.
func (v *Volume) readBlocks(p []byte, first extent.Block) (err error) {
	var room [roundPieces]piece
	for at, end := first, first+extent.Block(len(p)/blockSize); at < end && err == nil; {
		v.table.mu.RLock()
		if v.closed {
			v.table.mu.RUnlock()
			return errClosed
		}
		var pieces []piece
		pieces, at = v.lookUp(room[:0], p, first, at, min(end, at+roundBlocks))
		readers := v.table.readers
		readers.Add(1)
		v.table.mu.RUnlock()

		err = v.readPieces(pieces, p)
		readers.Done()
	}
	return err
}

// lookUp goes through a range of a read of p, which starts at block first. It serves what is staged or
// unwritten, adds the rest to pieces while that has capacity, and returns how far it came. The caller has table.mu.
func (v *Volume) lookUp(pieces []piece, p []byte, first, at, end extent.Block) ([]piece, extent.Block) {
	for at < end && len(pieces) < cap(pieces) {
		count, data := v.table.staged.Find(at, end)
		next := piece{Extent: extent.Extent{Start: at, Count: count}}
		if data == nil {
			next = v.table.cut(v.table.extents.At(at, next.End()))
		}
		next.at, at = int32(at-first), next.End()
		switch {
		case data != nil:
			v.copy(next.in(p), data)
		case next.Place == extent.None:
			v.clear(next.in(p))
		default:
			pieces = append(pieces, next)
		}
	}
	return pieces, at
}

// sortForReading puts the pieces of a request, which come in logical order, in the disk's order. It starts with
// the first and ends with the last, since the requests before and after often go on from those.
func sortForReading(pieces []piece) {
	if len(pieces) <= 2 {
		return
	}
	first, last := pieces[0], pieces[len(pieces)-1]
	sortByPlace(pieces)
	rotate(pieces, slices.Index(pieces, first))
	if i := slices.Index(pieces, last); !pieces[i-1].Near(last.Extent) {
		rotate(pieces[i:], 1)
	}
}

func (v *Volume) readPieces(pieces []piece, p []byte) error {
	sortForReading(pieces)
	for _, next := range pieces {
		if next.Place.IsLost() {
			return fmt.Errorf("block %d is lost until it is written again: %w", next.Start, syscall.EIO)
		}
		if cause := v.io.Read(next.in(p), next.Extent, next.salt); cause != nil {
			v.log.Error().Err(cause).Int64("offset", int64(next.Start)*blockSize).Msg("a read failed; stlctl scrub lists what is damaged")
			return fmt.Errorf("reading block %d: %s: %w", next.Start, cause.Error(), syscall.EIO)
		}
	}
	return nil
}

// Allocated describes the run of bytes at offset: data, or a hole that reads as
// zeros. Zeros that cleaning has written out count as data.
func (v *Volume) Allocated(offset, length int64) (run int64, data bool, err error) {
	if err := v.begin(offset, length); err != nil || length == 0 {
		return 0, false, err
	}
	t := v.table
	t.mu.RLock()
	defer t.mu.RUnlock()
	if v.closed {
		return 0, false, errClosed
	}
	at, end := extent.Block(offset/blockSize), extent.Block((offset+length+blockSize-1)/blockSize)
	for i := 0; i <= roundBlocks && at < end; i++ {
		e := t.extents.At(at, end)
		count, staged := t.staged.Find(at, e.End())
		written := staged != nil || e.Place != extent.None
		if i > 0 && written != data {
			break
		}
		data, at = written, at+extent.Block(count)
	}
	return min(length, int64(at)*blockSize-offset), data, nil
}
