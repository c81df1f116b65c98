package policy

import "math/bits"

// Tally keeps a count for each band, and finds the best band without looking at all of them.
type Tally struct {
	// tree[leaves+band] is a count; tree[i] is the larger of tree[2i] and tree[2i+1].
	tree   []int32
	leaves int
}

// NewTally returns counts of zero.
func NewTally(bands int) Tally {
	leaves := 1 << bits.Len(uint(bands))
	return Tally{make([]int32, 2*leaves), leaves}
}

// Add changes a band's count, and returns it.
func (t *Tally) Add(band int, n int32) int32 {
	i := t.leaves + band
	t.tree[i] += n
	for ; i > 1 && t.tree[i/2] != max(t.tree[i], t.tree[i^1]); i /= 2 {
		t.tree[i/2] = max(t.tree[i], t.tree[i^1])
	}
	return t.tree[t.leaves+band]
}

// Best returns the band with the highest count times share, which is at most 1; or -1 if none is above zero.
func (t *Tally) Best(share func(band int) float64) int {
	band, _ := t.search(1, -1, 0, share)
	return band
}

func (t *Tally) search(i, best int, score float64, share func(int) float64) (int, float64) {
	switch count := float64(t.tree[i]); {
	case count <= score:
	case i >= t.leaves:
		if s := count * share(i-t.leaves); s > score {
			return i - t.leaves, s
		}
	default:
		larger := 2 * i
		if t.tree[larger+1] > t.tree[larger] {
			larger++
		}
		best, score = t.search(larger, best, score, share)
		return t.search(larger^1, best, score, share)
	}
	return best, score
}
