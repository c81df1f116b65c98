package stl

import "stld/metadata"

// trimBands bounds the bands that are trimmed in one turn.
const trimBands = 256

var zeroBlock [blockSize]byte

// WriteZeros is Trim.
func (v *Volume) WriteZeros(offset, length int64) error { return v.Trim(offset, length) }

// Trim makes a range read as zeros, and frees the space behind it. It is durable after the next Flush.
func (v *Volume) Trim(offset, length int64) error {
	err := v.begin(offset, length)
	if err == nil {
		err = v.throttle(0)
	}
	for end := offset + length; offset < end && err == nil; {
		from := metadata.Block(offset / blockSize)
		if inside := offset % blockSize; inside != 0 || end-offset < blockSize {
			n := min(end-offset, blockSize-inside)
			err = v.writeSectors(from, int(inside), zeroBlock[:n])
			offset += n
			continue
		}
		to := min(metadata.Block(end/blockSize), v.table.Start(v.table.Band(from)+trimBands))
		err = v.inTurn(func() { v.bypass(from, to, func() { v.trim(from, to) }) })
		offset = int64(to) * blockSize
	}
	return err
}

func (v *Volume) trim(from, to metadata.Block) {
	for at := from; at < to && v.failure == nil; {
		band := v.table.Band(at)
		end := min(to, v.table.Start(band+1))
		v.makeMapRoom()
		stored := min(end, max(at, v.table.Start(band)+metadata.Block(v.table.Home(band).Len)))
		if at < stored {
			v.set(metadata.Extent{Start: at, Count: int32(stored - at), Place: metadata.Zeros})
		}
		v.drop(stored, end)
		v.releaseIfHidden(band)
		at = end
	}
}

// releaseIfHidden gives a band's zones back if extents override all that they hold.
func (v *Volume) releaseIfHidden(band int) {
	start, h := v.table.Start(band), v.table.Home(band)
	hidden, stored := start, start+metadata.Block(h.Len)
	for e := range v.table.Range(start, stored) {
		if e.Start != hidden {
			return
		}
		hidden = e.End()
	}
	if hidden != stored || h.Len == 0 {
		return
	}
	v.endRewrite(band)
	v.cleaner.restart(band)
	v.setHome(band, metadata.Homeless())
	for at := start; at < stored; {
		e := v.table.At(at, stored)
		if at = e.End(); e.Place == metadata.Zeros {
			v.drop(e.Start, at)
		}
	}
}
