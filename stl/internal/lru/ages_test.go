package lru

import (
	"math/rand/v2"
	"slices"
	"testing"

	"stld/internal/extent"
)

const firstSlot = 7

// agesOf maps block b to slot firstSlot+b.
func agesOf(slots int) *Ages {
	m := extent.New(slots/10, 10)
	for band := range m.Bands() {
		m.Set(extent.Extent{Start: m.Start(band), Count: 10, Place: extent.Place(firstSlot + m.Start(band))}, nil)
	}
	return NewAges(m, firstSlot, slots)
}

func everyBand(int) bool { return true }

// worstRank uses an Ages beside exact lists, and returns how far from the old end its victims were at most.
func worstRank(t *testing.T, slots int) (worst int) {
	a, exact, random := agesOf(slots), [2]*List{NewList(slots), NewList(slots)}, rand.New(rand.NewPCG(1, 0))
	for i := range 40 * slots {
		id, class := random.IntN(1+random.IntN(slots)), Class(random.IntN(2))
		exact[1-class].Remove(id)
		exact[class].Touch(id)
		a.Touch(class, firstSlot+id)
		if i%8 != 0 {
			continue
		}
		victim := a.OldestSlot(class)
		if i%16 == 0 {
			for block, slot := range a.Oldest(class, 1, everyBand) {
				if victim = slot; slot != firstSlot+int(block) {
					t.Fatalf("block %d is not in slot %d", block, slot)
				}
				break
			}
		}
		if a.Len(class) != exact[class].Len() || !exact[class].Has(victim-firstSlot) {
			t.Fatalf("step %d: slot %d of %d is not one of the list's %d", i, victim, a.Len(class), exact[class].Len())
		}
		rank := 0
		for id := exact[class].Oldest(); id != victim-firstSlot; id = exact[class].Newer(id) {
			rank++
		}
		worst = max(worst, rank)
		exact[class].Remove(victim - firstSlot)
		a.Remove(victim)
	}
	return worst
}

func TestAgesFollowExactLists(t *testing.T) {
	if rank := worstRank(t, 90); rank != 0 {
		t.Errorf("among 90 slots, a victim had %d older ones", rank)
	}
	if rank := worstRank(t, 5000); rank > 5000/renumberShare {
		t.Errorf("among 5,000 slots, a victim had %d older ones", rank)
	}
}

func TestASweepGoesOnceRoundTheWindow(t *testing.T) {
	a := agesOf(50)
	for _, block := range []int{41, 3, 25, 12, 30} {
		a.Touch(0, firstSlot+block)
	}
	a.Demote(0, firstSlot+30)
	for range a.Oldest(0, 1, everyBand) {
	}
	var got []extent.Block
	for block := range a.Oldest(0, 4, func(band int) bool { return band != 2 }) {
		got = append(got, block)
	}
	if want := []extent.Block{41, 3, 30}; !slices.Equal(got, want) {
		t.Fatalf("the sweep gave %v, want %v", got, want)
	}
}

func TestTimesOutliveRenumbering(t *testing.T) {
	a := agesOf(50)
	a.Touch(0, firstSlot)
	a.Touch(0, firstSlot+1)
	a.Demote(0, firstSlot)
	then := a.Now()
	a.Touch(1, firstSlot+2)
	for range 1000 {
		a.Touch(1, firstSlot+3)
	}
	if a.OldestTime(1) != then || a.Time(firstSlot+1) >= then || a.Time(firstSlot+3) != a.Now()-1 || a.Time(firstSlot) != -1 {
		t.Fatalf("the times are %v", a.began)
	}
}
