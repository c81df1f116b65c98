package extent

import (
	"encoding/binary"
	"errors"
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

// trail is what a stored extent tells of the place of a later one.
type trail struct {
	shift Place // from block to place
	end   Place
}

func trailOf(e Extent) trail { return trail{e.Place - Place(e.Start), e.EndPlace()} }

// coder is the state that writing and reading a list both keep.
type coder struct {
	at           Block // the end of the extent before
	last, second trail // of the latest stored ones
}

// appendList encodes extents, none of which starts before from.
func appendList(buf []byte, from Block, extents []Extent) []byte {
	c := coder{at: from}
	return c.append(buf, extents)
}

func (c *coder) append(buf []byte, extents []Extent) []byte {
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
		if c.at = e.End(); e.Place.Stored() {
			c.second, c.last = c.last, trailOf(e)
		}
	}
	return buf
}

func (c *coder) choose(e Extent) (mode, operand uint64) {
	switch e.Place {
	case Lost:
		return lostMode, 0
	case WrittenOff:
		return writtenOffMode, 0
	case c.second.shift + Place(e.Start):
		return inLineWithSecond, 0
	case c.last.shift + Place(e.Start):
		return inLineWithLast, 0
	case c.last.end:
		return afterLast, 0
	case c.second.end:
		return afterSecond, 0
	}
	distance := e.Place - c.last.end
	if zigzag := uint64(distance<<1 ^ distance>>63); zigzag < uint64(e.Place) {
		return relative, zigzag
	}
	return absolute, uint64(e.Place)
}

// position is a point between two extents of a list.
type position struct {
	coder
	offset int
}

// reader decodes a list. It never panics, but what it makes of foreign bytes must be checked.
type reader struct {
	position
	// before is the position of the extent that was returned last.
	before position
	data   []byte
}

func readList(from Block, data []byte) reader {
	return reader{position: position{coder: coder{at: from}}, data: data}
}

func (r *reader) more() bool { return r.offset < len(r.data) }

// broken reports whether a number was cut short, or too long.
func (r *reader) broken() bool { return r.offset > len(r.data) }

// number returns the varint of at most six bytes at an offset, and the offset after it. If there is none, that is past the end.
func number(data []byte, offset int) (n uint64, after int) {
	for shift := 0; shift < 6*7 && uint(offset) < uint(len(data)); shift += 7 {
		b := data[offset]
		n, offset = n|uint64(b&0x7f)<<(shift&63), offset+1
		if b < 0x80 {
			return n, offset
		}
	}
	return 0, len(data) + 1
}

func (r *reader) next() Extent { return r.seek(0) }

// seek returns the next extent that ends at a block or later, or else the last. There must be more.
// Most of a lookup's time is spent here, so the state is kept in variables.
func (r *reader) seek(end Block) Extent {
	data, offset, at, last, second := r.data, r.offset, r.at, r.last, r.second
	for {
		r.before.offset, r.before.at, r.before.last, r.before.second = offset, at, last, second
		var head, operand uint64
		head, offset = number(data, offset)
		if head&hasGap != 0 {
			operand, offset = number(data, offset)
			at += Block(operand)
		}
		e := Extent{Start: at, Count: int32(head >> (modeBits + 1))}
		switch head & (hasGap - 1) {
		case inLineWithLast:
			e.Place = last.shift + Place(at)
		case inLineWithSecond:
			e.Place = second.shift + Place(at)
		case afterLast:
			e.Place = last.end
		case afterSecond:
			e.Place = second.end
		case relative:
			operand, offset = number(data, offset)
			e.Place = last.end + (Place(operand>>1) ^ -Place(operand&1))
		case absolute:
			operand, offset = number(data, offset)
			e.Place = Place(operand)
		case lostMode:
			e.Place = Lost
		default:
			e.Place = WrittenOff
		}
		if at = e.End(); e.Place.Stored() {
			second, last = last, trailOf(e)
		}
		if at >= end || offset >= len(data) {
			r.offset, r.at, r.last, r.second = offset, at, last, second
			return e
		}
	}
}
