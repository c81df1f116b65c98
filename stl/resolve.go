package stl

import (
	"cmp"
	"slices"

	"stld/metadata"
)

// source is where a piece's data is, in the order that pieces are read.
type source uint8

const (
	inZone source = iota
	inCache
	inStaging
	unwritten // or trimmed
	lost
	kept // in the cache, and to stay there while its band is cleaned
)

// piece is a run of blocks with one source.
type piece struct {
	start   metadata.Block
	address int64 // a block of the device, a slot, or a block of the ring
	count   int32
	source  source
}

func (p piece) end() metadata.Block { return p.start + metadata.Block(p.count) }

// in returns the piece's part of buf, which starts at block first.
func (p piece) in(buf []byte, first metadata.Block) []byte {
	return blocksOf(buf, int32(p.start-first), p.count)
}

// locate finds the first piece of a range. The caller has mu; or the turn, if staged is false.
func (v *Volume) locate(from, to metadata.Block, staged bool) piece {
	band := v.table.Band(from)
	start := v.table.Start(band)
	to = min(to, v.table.Start(band+1))
	if staged {
		e := v.staging.newest.At(from, to)
		if to = e.End(); e.Place != metadata.AtHome {
			return piece{from, int64(e.Place), e.Count, inStaging}
		}
	}
	e := v.table.At(from, to)
	switch e.Place {
	case metadata.Zeros:
		return piece{from, 0, e.Count, unwritten}
	case metadata.Lost:
		return piece{from, 0, e.Count, lost}
	case metadata.AtHome:
		h, at := v.table.Home(band), int32(from-start)
		if at < h.NextLen {
			return piece{from, v.zones.block(h.Next, at), min(e.Count, h.NextLen-at), inZone}
		} else if at < h.Len {
			return piece{from, v.zones.block(h.Zone, at), min(e.Count, h.Len-at), inZone}
		}
		return piece{from, 0, e.Count, unwritten}
	}
	return piece{from, int64(e.Place), e.Count, inCache}
}

// resolve locates a range, or as much of it as pieces has capacity for.
func (v *Volume) resolve(pieces []piece, from, to metadata.Block, staged bool) []piece {
	for pieces = pieces[:0]; from < to && len(pieces) < cap(pieces); {
		pieces = append(pieces, v.locate(from, to, staged))
		from = pieces[len(pieces)-1].end()
	}
	return pieces
}

// sortByAddress puts pieces in the order that costs a disk's head the least.
func sortByAddress(pieces []piece) {
	slices.SortFunc(pieces, func(a, b piece) int {
		if a.source != b.source {
			return int(a.source) - int(b.source)
		}
		return cmp.Compare(a.address, b.address)
	})
}

// readPiece reads a piece that is in a zone or in the cache.
func (v *Volume) readPiece(buf []byte, p piece) error {
	if p.source == inCache {
		return v.media.ReadSlots(buf, metadata.Place(p.address))
	}
	_, err := v.media.Zoned.ReadAt(buf, p.address*blockSize)
	return err
}

// fillPiece gives a piece that is in memory, or nowhere, its data.
func (v *Volume) fillPiece(buf []byte, p piece) {
	if p.source == inStaging {
		v.copyData(buf, blocksOf(v.staging.data, int32(p.address), p.count))
	} else if p.source > inStaging {
		v.clearData(buf)
	}
}
