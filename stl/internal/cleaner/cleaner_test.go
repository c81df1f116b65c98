package cleaner

import (
	"slices"
	"testing"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
	"stld/stl/internal/space"
)

var ample = Limit{Blocks: 1000, Extents: 1000}

func TestSweepGivesWhatIsStillLive(t *testing.T) {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	m, first := state.Map, state.Units.Place(9)
	m.Set(extent.Extent{Start: 200, Count: 10, Place: first}, nil)
	m.Set(extent.Extent{Start: 5, Count: 10, Place: first + 10}, nil)
	m.Set(extent.Extent{Start: 70, Count: 3, Place: state.Units.Place(10)}, nil)
	var s Sweep
	s.Plan(m, &state.Units, []int{9, 10}, 1<<20)
	m.Set(extent.Extent{Start: 202, Count: 7, Place: 0}, nil)
	want := []extent.Extent{{Start: 5, Count: 2, Place: first + 10}, {Start: 200, Count: 2, Place: first}, {Start: 209, Count: 1, Place: first + 9}}
	for range 2 {
		if got := s.Next(m, Limit{Blocks: 5, Extents: 9}, true); !slices.Equal(got, want) {
			t.Fatal(got)
		}
	}
	s.Done()
	if got := s.Next(m, ample, true); len(got) != 1 || got[0].Start != 7 {
		t.Fatal(got)
	}
	s.Done()
	if unit, ok := s.Unit(m); !ok || unit != 10 {
		t.Fatal(unit, ok)
	}
}

func TestVictimIsTheEmptiestUnlessItIsStillDying(t *testing.T) {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	s, p := space.New(&state.Units, true), NewPicker(state.Bands)
	for zone, live := range map[int]int32{9: 50, 10: 30, 11: 25, 12: 63} {
		s.Add(extent.Extent{Count: live, Place: state.Units.Place(zone)})
		s.Offer(zone, -1000)
	}
	if got := p.Zones(s, &state.Units, 1); !slices.Equal(got, []int{11}) {
		t.Fatal(got)
	}
	s.Remove(extent.Extent{Count: 1, Place: state.Units.Place(11)})
	if got := p.Zones(s, &state.Units, 1); !slices.Equal(got, []int{10}) {
		t.Fatal(got)
	}
	if got := p.Zones(s, &state.Units, 45); len(got) != 0 {
		t.Fatal(got)
	}
}

func TestMergeFillsHolesOnlyWhenAsked(t *testing.T) {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	m := state.Map
	stored := []extent.Extent{{Start: 2, Count: 1, Place: 900}, {Start: 9, Count: 1, Place: 3}}
	m.SetAll([]extent.Extent{stored[0], {Start: 5, Count: 1, Place: extent.Lost}, stored[1]})
	for job, want := range map[*Job][]extent.Extent{
		{}:           stored,
		{Fill: true}: {stored[0], {Start: 3, Count: 2, Place: extent.None}, {Start: 6, Count: 3, Place: extent.None}, stored[1]},
	} {
		var g Merge
		g.Plan([]Job{*job})
		g.Start(m, &state.Units, 63)
		got := slices.DeleteFunc(g.Next(m, ample, func(extent.Extent) bool { return false }), func(e extent.Extent) bool { return e.End() <= 2 })
		g.Done()
		if _, _, finished := g.Finish(); !finished || !slices.Equal(got, want) {
			t.Errorf("%+v: %v", job, got)
		}
	}
}

func TestScatteredBandGetsNoZoneOfItsOwn(t *testing.T) {
	for zones, want := range map[int]bool{2: true, 4: false} {
		state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
		for i := range zones {
			state.Map.Set(extent.Extent{Start: extent.Block(i * 64 / zones), Count: int32(64 / zones), Place: state.Units.Place(9 + i)}, nil)
		}
		var g Merge
		g.Plan([]Job{{}})
		if g.Start(state.Map, &state.Units, 63); g.Whole() != want {
			t.Errorf("a band in %d zones: whole is %t", zones, g.Whole())
		}
	}
}
