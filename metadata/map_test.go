package metadata

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func places(m *Map) []Place {
	all := slices.Repeat([]Place{AtHome}, int(m.Blocks()))
	for e := range m.Range(0, m.Blocks()) {
		for b := e.Start; b < e.End(); b++ {
			all[b] = e.Clip(b, b+1).Place
		}
	}
	return all
}

func TestMapAgreesWithAnArray(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const bands, bandBlocks = 3, 7000 // a band is not a multiple of a page
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		m := NewMap(bands, bandBlocks)
		model := places(m)
		longest := rapid.SampledFrom([]int32{2, 20, 2000}).Draw(t, "longest")
		for range rapid.IntRange(1, 3000).Draw(t, "changes") {
			start := Block(random.IntN(len(model)))
			e := Extent{start, min(1+random.Int32N(longest), bandBlocks-int32(start%bandBlocks)), Place(start) + Place(random.IntN(2))}
			if n := random.IntN(8); n < 3 {
				e.Place = Zeros - Place(n)
			}
			if got := m.At(start, e.End()); got.Start != start || got.Place != model[start] {
				t.Fatalf("At(%d) is %v, want %v", start, got, model[start])
			}
			m.Set(e, func(old Extent) {
				if old.Place != model[old.Start] || old.Start < e.Start || old.End() > e.End() {
					t.Fatalf("%v replaced %v", e, old)
				}
			})
			for b := e.Start; b < e.End(); b++ {
				model[b] = e.Clip(b, b+1).Place
			}
		}
		if !slices.Equal(places(m), model) {
			t.Fatal("the places differ")
		}

		var usage [bands]Usage
		var lost int64
		var last Extent
		for e := range m.Range(0, m.Blocks()) {
			if m.CheckExtent(e) != nil || last.Count > 0 && last.joins(e) && e.Start%bandBlocks != 0 {
				t.Fatalf("%v follows %v", e, last)
			}
			if u := &usage[m.Band(e.Start)]; e.Place == Lost {
				lost += int64(e.Count)
			} else if u.Extents++; e.Place.Cached() {
				u.Cached += e.Count
			}
			last = e
		}
		if !slices.Equal(usage[:], m.usage) || lost != m.LostBlocks() {
			t.Fatalf("usage %v and %d lost, want %v and %d", m.usage, m.LostBlocks(), usage, lost)
		}

		m.SetHome(1, Home{4, 9, 5, 2})
		loaded := NewMap(bands, bandBlocks)
		for page := m.NextDirty(0); page < m.Pages(); page = m.NextDirty(page) {
			if err := loaded.LoadPage(page, m.TakePage(nil, page)); err != nil {
				t.Fatal(err)
			}
		}
		if !slices.Equal(places(loaded), model) || !slices.Equal(loaded.homes, m.homes) || loaded.NextDirty(0) != m.Pages() {
			t.Fatal("the dirty pages do not give the map")
		}
	})
}

func FuzzPage(f *testing.F) {
	m := NewMap(3, 7000)
	m.Set(Extent{6990, 10, 5}, nil)
	f.Add(0, m.TakePage(nil, 0))
	f.Add(1, m.TakePage(nil, 1))
	f.Fuzz(func(t *testing.T, page int, data []byte) {
		m := NewMap(3, 7000)
		_ = m.LoadPage(page, data)
		for e := range m.Range(0, 1<<40) {
			if err := m.CheckExtent(e); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func scatteredMap(extents int) (*Map, func() Block) {
	m, random := NewMap(55348, 65536), rand.New(rand.NewPCG(1, 1))
	pick := func() Block { return Block(random.Int64N(int64(m.Blocks()))) }
	for i := range extents {
		m.Set(Extent{pick(), 1, Place(i)}, nil)
	}
	return m, pick
}

func BenchmarkMap(b *testing.B) {
	for name, extents := range map[string]int{"300k": 300_000, "3M": 3_000_000} {
		m, pick := scatteredMap(extents)
		b.Run("At/"+name, func(b *testing.B) {
			for b.Loop() {
				at := pick()
				m.At(at, at+1)
			}
		})
		b.Run("SetAndDrop/"+name, func(b *testing.B) {
			for b.Loop() {
				at := pick()
				m.Set(Extent{at, 1, 0}, nil)
				m.Set(Extent{at, 1, AtHome}, nil)
			}
			n, bytes := m.Size()
			b.ReportMetric(float64(bytes)/float64(n), "B/extent")
		})
	}
}
