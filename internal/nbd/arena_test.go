package nbd

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestLoansNeverOverlap(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	a := &arena{sizeBytes: 8 * mib, slots: 64, share: 2, sweepEvery: time.Hour}
	must(t, a.join())
	defer a.leave()
	var loans []loan
	for range 20000 {
		n := random.IntN(2*mib) >> random.IntN(12)
		l, ok := a.borrow(n, holding{})
		if ok {
			if len(l.buffer) < n || l.start%BlockBytes != 0 {
				t.Fatalf("asked for %d bytes, got %d at %d", n, len(l.buffer), l.start)
			}
			for _, other := range loans {
				if max(l.start, other.start) < min(l.start+len(l.buffer), other.start+len(other.buffer)) {
					t.Fatalf("loans at %d and %d overlap", l.start, other.start)
				}
			}
			loans = append(loans, l)
		} else if len(loans) == 0 {
			t.Fatalf("an empty arena refused %d bytes", n)
		}
		if !ok || random.IntN(3) == 0 {
			i := random.IntN(len(loans))
			a.repay(loans[i])
			loans = slices.Delete(loans, i, i+1)
		}
	}
	for _, l := range loans {
		a.repay(l)
	}
	if start, ok := a.find(a.sizeBytes); !ok || start != 0 || a.lent != (holding{}) {
		t.Errorf("the arena is not empty at the end: %+v", a.lent)
	}
}
