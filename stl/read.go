package stl

import (
	"fmt"
	"syscall"

	"stld/metadata"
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
		block, inside := metadata.Block(at/blockSize), int(at%blockSize)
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

func (v *Volume) readSectors(p []byte, block metadata.Block, inside int) (int, error) {
	whole := <-v.partialRoom
	defer func() { v.partialRoom <- whole }()
	if err := v.readThrough(whole.buf, block); err != nil {
		return 0, err
	}
	return copy(p, whole.buf[inside:]), nil
}

func (v *Volume) readThrough(p []byte, first metadata.Block) error {
	if v.readCache != nil {
		return v.readCache.read(p, first)
	}
	return v.readBlocks(p, first)
}

// readBlocks reads whole blocks, past the read cache.
func (v *Volume) readBlocks(p []byte, first metadata.Block) (err error) {
	var room [roundPieces]piece
	for at, end := first, first+metadata.Block(len(p)/blockSize); at < end && err == nil; {
		v.mu.RLock()
		if v.closed {
			v.mu.RUnlock()
			return errClosed
		}
		pieces := v.resolve(room[:], at, min(end, at+roundBlocks), true)
		for _, piece := range pieces {
			v.fillPiece(piece.in(p, first), piece)
		}
		readers := v.readers
		readers.Add(1)
		v.mu.RUnlock()

		at = pieces[len(pieces)-1].end()
		sortByAddress(pieces)
		for _, piece := range pieces {
			if err == nil && piece.source == lost {
				err = fmt.Errorf("block %d is lost until it is written again: %w", piece.start, syscall.EIO)
			} else if err == nil && piece.source <= inCache {
				if cause := v.readPiece(piece.in(p, first), piece); cause != nil {
					err = fmt.Errorf("reading block %d: %s: %w", piece.start, cause.Error(), syscall.EIO)
				}
			}
		}
		readers.Done()
	}
	return err
}

// awaitReaders waits for the reads that may have seen an earlier map. The caller has the turn.
func (v *Volume) awaitReaders() {
	v.mu.Lock()
	v.readers, v.oldReaders = v.oldReaders, v.readers
	v.mu.Unlock()
	v.oldReaders.Wait()
}

// Allocated describes the run of bytes at offset: data, or a hole that reads as
// zeros. Zeros that cleaning has written out count as data.
func (v *Volume) Allocated(offset, length int64) (run int64, data bool, err error) {
	if err := v.begin(offset, length); err != nil || length == 0 {
		return 0, false, err
	}
	v.mu.RLock()
	defer v.mu.RUnlock()
	if v.closed {
		return 0, false, errClosed
	}
	end := metadata.Block((offset + length + blockSize - 1) / blockSize)
	p := v.locate(metadata.Block(offset/blockSize), end, true)
	data, at := p.source != unwritten, p.end()
	for i := 0; i < roundBlocks && at < end; i++ {
		if p = v.locate(at, end, true); (p.source != unwritten) != data {
			break
		}
		at = p.end()
	}
	return min(length, int64(at)*blockSize-offset), data, nil
}
