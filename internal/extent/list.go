package extent

import (
	"encoding/binary"
	"errors"
	"math/bits"
)

// A list is sorted extents in a few bytes each. The map's leaves, the snapshots
// and the checkpoints all use it. docs/format.md has the layout.

// How an extent's place follows from those of the two before it.
const (
	inLineWithLast = iota // as far from its block as the last one
	inLineWithSecond
	afterLast
	afterSecond
	relative // to the end of the last one
	absolute
	lostMode
	writtenOffMode

	modeBits = 3
	hasGap   = 1 << modeBits
)

// ErrList is the error for bytes that are no list of extents.
var ErrList = errors.New("malformed list of extents")

// coder is the state that writing and reading a list both keep.
type coder struct {
	at           Block  // the end of the extent before
	last, second Extent // the latest stored ones
}

func (c *coder) pass(e Extent) {
	c.at = e.End()
	if e.Place.Stored() {
		c.second, c.last = c.last, e
	}
}

// appendList encodes extents, none of which starts before from.
func appendList(buf []byte, from Block, extents []Extent) []byte {
	c := coder{at: from}
	for _, e := range extents {
		mode, operand := c.choose(e)
		head := uint64(e.Count)<<(modeBits+1) | mode
		if e.Start == c.at {
			buf = binary.AppendUvarint(buf, head)
		} else {
			buf = binary.AppendUvarint(binary.AppendUvarint(buf, head|hasGap), uint64(e.Start-c.at))
		}
		if mode == relative || mode == absolute {
			buf = binary.AppendUvarint(buf, operand)
		}
		c.pass(e)
	}
	return buf
}

func (c *coder) choose(e Extent) (mode, operand uint64) {
	switch e.Place {
	case Lost:
		return lostMode, 0
	case WrittenOff:
		return writtenOffMode, 0
	case c.second.Place + Place(e.Start-c.second.Start):
		return inLineWithSecond, 0
	case c.last.Place + Place(e.Start-c.last.Start):
		return inLineWithLast, 0
	case c.last.EndPlace():
		return afterLast, 0
	case c.second.EndPlace():
		return afterSecond, 0
	}
	distance := e.Place - c.last.EndPlace()
	if zigzag := uint64(distance<<1 ^ distance>>63); zigzag < uint64(e.Place) {
		return relative, zigzag
	}
	return absolute, uint64(e.Place)
}

// reader decodes a list. It never panics, but what it makes of foreign bytes must be checked.
type reader struct {
	coder
	rest   []byte
	broken bool
}

func readList(from Block, data []byte) reader { return reader{coder: coder{at: from}, rest: data} }

func (r *reader) number() uint64 {
	if rest := r.rest; len(rest) >= 8 {
		// The bytes up to the first without its top bit, with no branch that depends on how many they are.
		word := binary.LittleEndian.Uint64(rest)
		if length := bits.TrailingZeros64(^word&0x8080_8080_8080)/8 + 1; length <= 6 {
			word &= 1<<(8*uint(length)&63) - 1
			r.rest = rest[length:]
			return word&0x7f | word>>1&(0x7f<<7) | word>>2&(0x7f<<14) | word>>3&(0x7f<<21) | word>>4&(0x7f<<28) | word>>5&(0x7f<<35)
		}
	}
	return r.lastNumber()
}

func (r *reader) lastNumber() uint64 {
	const maxBytes = 6
	var n uint64
	for i, b := range r.rest {
		if i == maxBytes {
			break
		}
		n |= uint64(b&0x7f) << (7 * uint(i) & 63)
		if b < 0x80 {
			r.rest = r.rest[i+1:]
			return n
		}
	}
	r.rest, r.broken = nil, true
	return 0
}

func (r *reader) more() bool { return len(r.rest) > 0 }

func (r *reader) next() Extent {
	head := r.number()
	e := Extent{Start: r.at, Count: int32(head >> (modeBits + 1))}
	if head&hasGap != 0 {
		e.Start += Block(r.number())
	}
	switch head & (hasGap - 1) {
	case inLineWithLast:
		e.Place = r.last.Place + Place(e.Start-r.last.Start)
	case inLineWithSecond:
		e.Place = r.second.Place + Place(e.Start-r.second.Start)
	case afterLast:
		e.Place = r.last.EndPlace()
	case afterSecond:
		e.Place = r.second.EndPlace()
	case relative:
		zigzag := r.number()
		e.Place = r.last.EndPlace() + (Place(zigzag>>1) ^ -Place(zigzag&1))
	case absolute:
		e.Place = Place(r.number())
	case lostMode:
		e.Place = Lost
	default:
		e.Place = WrittenOff
	}
	r.pass(e)
	return e
}
