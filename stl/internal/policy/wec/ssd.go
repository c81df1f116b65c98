package wec

import (
	"iter"
	"math"
	"math/bits"

	"stld/internal/bitmap"
	"stld/internal/extent"
)

const (
	ssdWays   = 16
	lineBytes = 12
)

// Mask has a bit for each block of a line.
type Mask uint16

// All yields the blocks, by their position in the line.
func (m Mask) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; m != 0 && yield(bits.TrailingZeros16(uint16(m))); m &= m - 1 {
		}
	}
}

// Bounds returns the shortest range that has all the blocks.
func (m Mask) Bounds() (from, to int) {
	return bits.TrailingZeros16(uint16(m)), bits.Len16(uint16(m))
}

// Len is the number of blocks.
func (m Mask) Len() int { return bits.OnesCount16(uint16(m)) }

// place is room for a line. It is free if it has no blocks.
type place struct {
	tag    uint32 // with the set, it gives the line
	sum    uint32
	blocks Mask
	stamp  uint16
}

// ssd says what the SSD holds. A line may be in any place of one set.
type ssd struct {
	clock
	places []place
	barred bitmap.Bitmap
	sets   int64
}

func (s *ssd) shift(tag int64) int64 { return int64(extent.Mix(uint64(tag))>>1) % s.sets }

// bounds returns the places of a set.
func (s *ssd) bounds(set int64) (from, to int) {
	n := int64(len(s.places))
	return int(set * n / s.sets), int((set + 1) * n / s.sets)
}

// locate returns the places that a line may have. There are none if its tag is too long.
func (s *ssd) locate(line int64) (from, to int, tag uint32) {
	high := line / s.sets
	if high > math.MaxUint32 {
		return 0, 0, 0
	}
	from, to = s.bounds((line + s.shift(high)) % s.sets)
	return from, to, uint32(high)
}

// find returns the place of a line, or None.
func (s *ssd) find(line int64) int {
	from, to, tag := s.locate(line)
	for i := from; i < to; i++ {
		if s.places[i].tag == tag && s.places[i].blocks != 0 {
			return i
		}
	}
	return None
}

// take gives a line a free place, or else that of the oldest line which has been idle for at least so long, or None.
func (s *ssd) take(line, idle int64) int {
	from, to, tag := s.locate(line)
	best := None
	for i := from; i < to && idle < math.MaxInt64; i++ {
		switch p := &s.places[i]; {
		case s.barred.Has(i):
		case p.blocks == 0:
			best, idle = i, math.MaxInt64
		case s.age(p.stamp) >= idle:
			best, idle = i, s.age(p.stamp)+1
		}
	}
	if best != None {
		s.places[best] = place{tag: tag, stamp: s.now}
	}
	return best
}

// all yields each line with its place.
func (s *ssd) all(yield func(line int64, place int) bool) {
	for set := range s.sets {
		for i, to := s.bounds(set); i < to; i++ {
			if high := int64(s.places[i].tag); s.places[i].blocks != 0 && !yield(high*s.sets+(set+s.sets-s.shift(high))%s.sets, i) {
				return
			}
		}
	}
}
