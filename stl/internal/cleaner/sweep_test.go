package cleaner

import (
	"math/rand/v2"
	"slices"
	"testing"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
)

// scatteredMap has one block of each band in zones 9 to 11, in a seeded order.
func scatteredMap(t *testing.T) (*extent.Map, *ondisk.Units) {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	m := extent.New(3*mediatest.ZoneBlocks, mediatest.ZoneBlocks)
	for band, position := range rand.New(rand.NewPCG(1, 0)).Perm(m.Bands()) {
		m.Set(extent.Extent{Start: m.Start(band), Count: 1, Place: state.Units.Place(9) + extent.Place(position)}, nil)
	}
	return m, &state.Units
}

// rest takes all that a sweep has left.
func rest(s *Sweep, m *extent.Map) (all []extent.Extent) {
	const oneUnit = true
	for _, ok := s.Unit(m); ok; _, ok = s.Unit(m) {
		all = append(all, s.Next(m, ample, oneUnit)...)
		s.Done()
	}
	return all
}

func TestASweepInSlicesFindsWhatOnePassDoes(t *testing.T) {
	m, layout := scatteredMap(t)
	const slice = 2
	var whole, sliced Sweep
	if !whole.Plan(m, layout, []int{11, 9}, 1<<20) || sliced.Plan(m, layout, []int{11, 9}, slice) {
		t.Fatal("only the sweep in slices should need a Scan")
	}
	scans, views := 0, 1
	for ; sliced.Scanning(); scans++ {
		sliced.Scan(func(look func(*extent.Map)) { views++; look(m) })
	}
	if scans < 2 || views != m.Bands()/slice {
		t.Errorf("%d scans looked at the map %d times", scans, views)
	}
	if got, want := rest(&sliced, m), rest(&whole, m); !slices.Equal(got, want) || len(got) != 2*mediatest.ZoneBlocks {
		t.Errorf("it gives %v, and not %v", got, want)
	}
}

func TestASweepLeavesOutWhatChangedBetweenItsSlices(t *testing.T) {
	m, layout := scatteredMap(t)
	random := rand.New(rand.NewPCG(2, 0))
	var s Sweep
	for s.Plan(m, layout, []int{9, 10, 11}, 2); s.Scanning(); {
		s.Scan(func(look func(*extent.Map)) {
			band := random.IntN(m.Bands()) // behind the pass, or ahead of it
			m.Set(extent.Extent{Start: m.Start(band), Count: 1, Place: layout.Place(20) + extent.Place(band)}, nil)
			look(m)
		})
	}
	got := rest(&s, m)
	slices.SortFunc(got, func(a, b extent.Extent) int { return int(a.Start - b.Start) })
	want := slices.DeleteFunc(slices.Collect(m.All()), func(e extent.Extent) bool { return !e.Place.Stored() || e.Place >= layout.Place(20) })
	if !slices.Equal(got, want) || len(want) == m.Bands() {
		t.Errorf("it gives %v, and not %v", got, want)
	}
}
