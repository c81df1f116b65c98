package stl

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
)

// trimBands bounds the bands that are trimmed in one turn.
const trimBands = 256

var zeroBlock [blockSize]byte

// WriteZeros is Trim.
func (v *Volume) WriteZeros(offset, length int64) error { return v.Trim(offset, length) }

// Trim makes a range read as zeros, and frees the space behind it. It is durable after the next Flush.
func (v *Volume) Trim(offset, length int64) error {
	m, err := v.table.extents, v.begin(offset, length)
	for end := offset + length; offset < end && err == nil; {
		from := extent.Block(offset / blockSize)
		if inside := offset % blockSize; inside != 0 || end-offset < blockSize {
			n := min(end-offset, blockSize-inside)
			err = v.writeSectors(from, int(inside), zeroBlock[:n])
			offset += n
			continue
		}
		to := min(extent.Block(end/blockSize), m.Start(m.Band(from)+trimBands))
		err = v.inTurn(func() error { return v.bypass(from, to, func() error { return v.trim(from, to) }) })
		offset = int64(to) * blockSize
	}
	return err
}

func (v *Volume) trim(from, to extent.Block) error {
	m := v.table.extents
	for at := from; at < to; {
		band := m.Band(at)
		hole := extent.Extent{Start: at, Count: int32(min(to, m.Start(band+1)) - at), Place: extent.None}
		at = hole.End()
		if m.At(hole.Start, hole.End()) == hole {
			continue
		}
		if err := v.upkeep.makeMapRoom(); err != nil {
			return err
		}
		if _, err := v.commits.reserve(); err != nil {
			return err
		}
		if m.Note(ondisk.NoteTrimmed) == 0 {
			v.ledger.note(ondisk.NoteTrimmed, 1)
		}
		v.ledger.set(hole)
		v.upkeep.picker.Changed(band)
	}
	return nil
}
