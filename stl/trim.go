package stl

import (
	"stld/internal/extent"
	"stld/stl/internal/zonelog"
)

// trimBands bounds the bands that are trimmed in one update.
const trimBands = 256

var zeroBlock [blockSize]byte

// WriteZeros is Trim.
func (v *Volume) WriteZeros(offset, length int64) error { return v.Trim(offset, length) }

// Trim makes a range read as zeros, and frees the space behind it. It is durable after the next Flush.
func (v *Volume) Trim(offset, length int64) error {
	v.beginChange(0)
	defer v.endChange()
	err := v.begin(offset, length)
	for end := offset + length; offset < end && err == nil; {
		from := extent.Block(offset / blockSize)
		if inside := offset % blockSize; inside != 0 || end-offset < blockSize {
			n := min(end-offset, blockSize-inside)
			err = v.writeSectors(from, int(inside), zeroBlock[:n])
			offset += n
			continue
		}
		to := min(extent.Block(end/blockSize), v.bandEnd(from, trimBands))
		err = v.update(func(tx *zonelog.Tx) error {
			return v.bypass(tx, from, to, func() error { return v.trim(tx, &from, to) })
		})
		offset = int64(to) * blockSize
	}
	return err
}

// trim advances at as it goes, so that it can go on after a shortage.
func (v *Volume) trim(tx *zonelog.Tx, at *extent.Block, to extent.Block) error {
	m := tx.Map()
	for ; *at < to; *at = v.bandEnd(*at, 1) {
		hole := extent.Extent{Start: *at, Count: int32(min(to, v.bandEnd(*at, 1)) - *at), Place: extent.None}
		if m.At(hole.Start, hole.End()) == hole {
			continue
		}
		if err := v.reclaimer.CheckMap(tx); err != nil {
			return err
		}
		if err := tx.Trim(hole.Start, hole.Count); err != nil {
			return err
		}
		v.reclaimer.Changed(m.Band(hole.Start))
	}
	return nil
}
