package stl

import (
	"errors"
	"sync"
	"time"

	"stld/internal/extent"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// ReadAt reads len(p) bytes.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	for pause := v.schedule.ReadDelay(); pause > 0 && !v.options.Manual; pause = v.schedule.ReadDelay() {
		time.Sleep(pause)
	}
	v.schedule.Begin(schedule.Read, 0)
	defer v.schedule.End(schedule.Read)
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
	if v.readCache != nil && v.readCache.CountRequest() {
		v.background.wake()
	}
	return done, err
}

// wholeBlocks has a buffer for each running read of less than a block.
var wholeBlocks = sync.Pool{New: func() any { return (*[blockSize]byte)(zbd.Buffer(blockSize)) }}

func (v *Volume) readSectors(p []byte, block extent.Block, inside int) (int, error) {
	whole := wholeBlocks.Get().(*[blockSize]byte)
	defer wholeBlocks.Put(whole)
	if err := v.readThrough(whole[:], block); err != nil {
		return 0, err
	}
	return copy(p, whole[inside:]), nil
}

func (v *Volume) readThrough(p []byte, first extent.Block) error {
	if v.readCache != nil && !errors.Is(v.log.Unwritable(), zonelog.ErrClosed) {
		return v.readCache.Read(p, first)
	}
	return v.log.Read(p, first)
}

// Allocated describes the run of bytes at offset: data, or a hole that reads as
// zeros. Zeros that cleaning has written out count as data.
func (v *Volume) Allocated(offset, length int64) (run int64, data bool, err error) {
	if err := v.begin(offset, length); err != nil || length == 0 {
		return 0, false, err
	}
	end, data, err := v.log.Allocated(extent.Block(offset/blockSize), extent.Block((offset+length+blockSize-1)/blockSize))
	if err != nil {
		return 0, false, err
	}
	return min(length, int64(end)*blockSize-offset), data, nil
}
