// Package bitmap is a fixed-size set of small integers with operations on runs.
package bitmap

import "math/bits"

// Bitmap holds one bit for each integer from 0 up. Ranges are [from, to).
type Bitmap []uint64

// New returns n clear bits.
func New(n int) Bitmap { return make(Bitmap, (n+63)/64) }

// Has reports whether bit i is set.
func (b Bitmap) Has(i int) bool { return b[i>>6]>>(i&63)&1 != 0 }

// Add sets bit i.
func (b Bitmap) Add(i int) { b[i>>6] |= 1 << (i & 63) }

// Remove clears bit i.
func (b Bitmap) Remove(i int) { b[i>>6] &^= 1 << (i & 63) }

// AddRange sets a range of bits.
func (b Bitmap) AddRange(from, to int) {
	for from < to {
		n := min(to-from, 64-from&63)
		b[from>>6] |= ^uint64(0) >> (64 - n) << (from & 63)
		from += n
	}
}

// NextSet returns the first set bit in the range, or to.
func (b Bitmap) NextSet(from, to int) int { return b.next(from, to, 0) }

// NextClear returns the first clear bit in the range, or to.
func (b Bitmap) NextClear(from, to int) int { return b.next(from, to, ^uint64(0)) }

func (b Bitmap) next(from, to int, flip uint64) int {
	for from < to {
		if word := (b[from>>6] ^ flip) >> (from & 63); word != 0 {
			return min(to, from+bits.TrailingZeros64(word))
		}
		from = (from | 63) + 1
	}
	return to
}
