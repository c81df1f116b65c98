package bitmap

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAgreesWithBooleans(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const n = 200
		b, model := New(n), make([]bool, n)
		for range 10 {
			from := rapid.IntRange(0, n-1).Draw(t, "from")
			to := rapid.IntRange(from, n).Draw(t, "to")
			for value, got := range map[bool]int{true: b.NextSet(from, to), false: b.NextClear(from, to)} {
				if want := from + slices.Index(append(model[from:to:to], value), value); got != want {
					t.Fatalf("the next %t in [%d, %d) is %d, not %d", value, from, to, want, got)
				}
			}
			b.AddRange(from, to)
			copy(model[from:to], slices.Repeat([]bool{true}, n))
			hole := rapid.IntRange(0, n-1).Draw(t, "hole")
			b.Remove(hole)
			model[hole] = false
		}
	})
}
