package extent

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const testBands, testBandBlocks = 3, 20000

func randomExtent(random *rand.Rand, m *Map) Extent {
	start := Block(random.Int64N(int64(m.Blocks())))
	e := Extent{start, 1 + random.Int32N(4), Place(random.Int64N(1 << 20))}
	switch random.IntN(200) {
	case 0:
		e.Count = 1 + random.Int32N(2000)
	case 1, 2:
		e.Place = Lost - Place(random.IntN(2))
	}
	switch random.IntN(6) {
	case 0:
		e.Place = None
	case 1:
		e.Place = FirstZoned + Place(start) // so that neighbours join
	case 2:
		e.Place = FirstZoned + Place(random.Int64N(1<<40))
	}
	return e.Clip(start, m.Start(m.Band(start)+1))
}

func placesOf(m *Map) []Place {
	places := slices.Repeat([]Place{None}, int(m.Blocks()))
	for e := range m.All() {
		for b := e.Start; b < e.End(); b++ {
			places[b] = e.Clip(b, b+1).Place
		}
	}
	return places
}

func TestMapAgreesWithASlice(t *testing.T) {
	const seed = 1
	t.Logf("seed %d", seed)
	random, m := rand.New(rand.NewPCG(seed, 0)), New(testBands, testBandBlocks)
	want := placesOf(m)
	for i := range 40000 {
		e, gone := randomExtent(random, m), int32(0)
		m.Set(e, func(old Extent) {
			if gone += old.Count; old.Place != want[old.Start] {
				t.Fatalf("change %d replaced %+v", i, old)
			}
		})
		for b := e.Start; b < e.End(); b++ {
			if want[b] != None {
				gone--
			}
			want[b] = e.Clip(b, b+1).Place
		}
		b := Block(random.Int64N(int64(m.Blocks())))
		if got := m.At(b, m.Blocks()); gone != 0 || got.Place != want[b] || got.Skip(got.Count-1).Place != want[got.End()-1] {
			t.Fatalf("after change %d, block %d is %+v; %d blocks went unreported", i, b, got, gone)
		}
	}
	if !slices.Equal(placesOf(m), want) {
		t.Fatal("the map differs")
	}
	var counted Usage
	counted.add(0, slices.Collect(m.All()), 1)
	if counted.Seeks = m.Total().Seeks; counted != m.Total() {
		t.Fatalf("counted %+v, the map says %+v", counted, m.Total())
	}
	if perExtent := float64(m.Bytes()) / float64(m.Total().Extents); perExtent > 12 {
		t.Fatalf("%.1f bytes an extent", perExtent)
	}

	m.SetNote(5000, 7)
	paged, listed, blockwise := New(testBands, testBandBlocks), New(testBands, testBandBlocks), New(testBands, testBandBlocks)
	for page := m.NextDirty(0); page < m.Pages(); page = m.NextDirty(page) {
		if err := paged.LoadPage(page, m.TakePage(nil, page)); err != nil {
			t.Fatal(err)
		}
	}
	for start, list := range m.Leaves() {
		if err := listed.Load(start, m.Blocks(), list); err != nil || len(list) > MaxLeafBytes {
			t.Fatal(err, len(list))
		}
	}
	paged.PagesLoaded()
	listed.Loaded()
	for b, place := range slices.Backward(want) {
		blockwise.Set(Extent{Block(b), 1, place}, nil)
	}
	for name, other := range map[string]*Map{"pages": paged, "leaves": listed, "blocks": blockwise} {
		if other.SetNote(5000, 7); !slices.Equal(placesOf(other), want) || other.Digest() != m.Digest() {
			t.Errorf("the map that was made of %s differs", name)
		}
	}
	if paged.Set(Extent{9, 1, 1 << 39}, nil); paged.Digest() == m.Digest() {
		t.Error("the digest missed a change")
	}
	for band := range testBands {
		m.Set(Extent{m.Start(band), testBandBlocks, None}, nil)
	}
	if m.SetNote(5000, 0); m.Bytes() != 0 || m.Total() != (Usage{}) || m.Digest() != 0 {
		t.Errorf("an empty map has %d bytes, %+v", m.Bytes(), m.Total())
	}
}

func FuzzPage(f *testing.F) {
	random, m := rand.New(rand.NewPCG(1, 0)), New(testBands, testBandBlocks)
	for range 60 {
		m.Set(randomExtent(random, m), nil)
	}
	f.Add(notePages+1, m.TakePage(nil, notePages+1))
	f.Add(0, []byte{1, 0, 0, 0})
	f.Fuzz(func(t *testing.T, page int, data []byte) {
		loaded, again := New(testBands, testBandBlocks), New(testBands, testBandBlocks)
		if page > 0 && page < notePages || loaded.LoadPage(page, data) != nil {
			return
		}
		loaded.PagesLoaded()
		for e := range loaded.All() {
			if err := loaded.Check(e); err != nil {
				t.Fatal(err)
			}
		}
		err := again.LoadPage(page, loaded.TakePage(nil, page))
		if again.PagesLoaded(); err != nil || again.Digest() != loaded.Digest() {
			t.Fatal("the page changed", err)
		}
	})
}

// BenchmarkScatteredWrites overwrites single blocks of a full volume of 15 TB.
func BenchmarkScatteredWrites(b *testing.B) {
	random, m := rand.New(rand.NewPCG(1, 0)), New(55348, 65536)
	for band := range m.Bands() {
		m.Set(Extent{m.Start(band), m.BandBlocks(), FirstZoned + Place(m.Start(band))}, nil)
	}
	for slot := Place(0); b.Loop(); slot++ {
		m.Set(Extent{Block(random.Int64N(int64(m.Blocks()))), 1, slot}, nil)
	}
	b.ReportMetric(float64(m.Bytes())/float64(m.Total().Extents), "B/extent")
}
