package wec

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"stld/conf"
	"stld/internal/extent"
)

// rig has lines of one block unless it says otherwise. Two of them and a page, over 300 blocks, have a quit threshold of 300 √(3/300) = 30.
type rig struct {
	*Cache
	t *testing.T
}

func settings(policy string, period int) conf.ReadCache {
	return conf.ReadCache{Policy: policy, Period: period, Threshold: 2, QuitExponent: 0.5}
}

func everyPlace(int) bool { return true }

func startWith(t *testing.T, s conf.ReadCache, line, lines, pages int) rig {
	return rig{New(s, Plan{LineBlocks: line, Lines: lines, Pages: pages, records: 256, candidates: 16}, 300, everyPlace), t}
}

func start(t *testing.T, policy string, period int) rig {
	return startWith(t, settings(policy, period), 1, 2, 1)
}

// read returns the blocks that the reads caused to be written to the SSD.
func (r rig) read(blocks ...extent.Block) (written []extent.Block) {
	for _, b := range blocks {
		r.Loaded(r.Read(b).Ticket)
		r.Request()
		for l, ok := r.Pull(); ok; l, ok = r.Pull() {
			r.Pulled(l)
			for i := range l.Blocks.All() {
				written = append(written, l.Start+extent.Block(i))
			}
		}
	}
	return written
}

func scan(from, count extent.Block) (blocks []extent.Block) {
	for b := range count {
		blocks = append(blocks, from+b)
	}
	return blocks
}

func (r rig) expect(got []extent.Block, want ...extent.Block) {
	r.t.Helper()
	if !slices.Equal(got, want) {
		r.t.Fatalf("blocks %v, want %v", got, want)
	}
}

func (r rig) onSSD() (blocks []extent.Block) {
	for b := range extent.Block(1000) {
		if i := r.held(int64(b / r.line)); i != None && r.ssd.places[i].blocks&(1<<(b%r.line)) != 0 {
			blocks = append(blocks, b)
		}
	}
	return blocks
}

func (r rig) inRAM() []extent.Block {
	return slices.DeleteFunc(scan(0, 1000), func(b extent.Block) bool { return r.Page(b) == None })
}

func TestOnlyProvenBlocksArePulledAndOnlyEachPeriod(t *testing.T) {
	r := start(t, "wec", 8)
	r.expect(r.read(3, 3, 3, 1, 2, 2, 1))
	r.expect(r.read(9), 3, 1) // the most read, then the most recent
	r.expect(start(t, "wec", 1).read(scan(0, 20)...))

	s := settings("wec", 1)
	s.Threshold = 3
	r.expect(startWith(t, s, 1, 2, 1).read(1, 1, 2, 2, 2), 2)
}

func TestTheBaselinePushesOutTheLeastRecentlyRead(t *testing.T) {
	r := start(t, "lru", 50)
	r.expect(r.read(1, 2, 7, 2, 3, 2, 1), 1, 2, 7, 3, 1)
}

func TestACountEndsWithTheWCQ(t *testing.T) {
	r := start(t, "wec", 1)
	r.read(1)
	r.read(scan(100, 10)...)
	r.expect(r.read(1))
}

func TestAnSSDBlockOutlivesAScanUpToTheQuitThreshold(t *testing.T) {
	r := start(t, "wec", 1)
	r.read(1, 1, 2, 2)
	r.read(scan(100, 25)...)
	r.expect(r.read(7, 7, 7)) // better blocks do not push it out
	r.expect(r.onSSD(), 1, 2)
	r.read(1)
	r.read(scan(200, 10)...)
	r.expect(r.read(7, 7), 7) // the one that stayed idle has quit
	r.expect(r.onSSD(), 1, 7)
}

func TestTheQuitThresholdFollowsItsExponent(t *testing.T) {
	for exponent, quit := range map[float64]extent.Block{0: 300, 1.0 / 3: 64, 0.5: 30, 1: 8} { // at least the WCQ, which grows to 9
		s := settings("wec", 1)
		s.QuitExponent = exponent
		r := startWith(t, s, 1, 2, 1)
		r.read(1, 1)
		r.read(scan(100, quit-1)...)
		r.expect(r.onSSD(), 1)
		r.read(500, 501, 502)
		r.expect(r.onSSD())
	}
}

func TestReadsInsideTheWCQAgeNothing(t *testing.T) {
	r := start(t, "wec", 1)
	r.read(1, 1)
	for range 100 {
		r.read(2)
	}
	r.expect(r.onSSD(), 1, 2)
}

func TestTheWCQAdapts(t *testing.T) {
	r := start(t, "wec", 1)
	r.read(scan(0, 20)...)
	if r.wcq.limit != 9 {
		t.Fatalf("with no candidates the WCQ has room for %d", r.wcq.limit)
	}
	r.read(1, 1, 2, 2)
	r.read(slices.Repeat([]extent.Block{3}, 20)...)
	if r.wcq.limit != 3 {
		t.Fatalf("with too many the WCQ has room for %d", r.wcq.limit)
	}
}

func TestRAMIsLRUAndLosesWhatIsPulled(t *testing.T) {
	r := startWith(t, settings("wec", 5), 1, 2, 2)
	r.read(1, 2, 1, 3)
	r.expect(r.inRAM(), 1, 3)
	r.expect(r.read(1), 1)
	r.read(1)
	r.expect(r.inRAM(), 3)
}

func TestEachBlockOfALineCountsByItself(t *testing.T) {
	r := startWith(t, settings("wec", 1), MaxLineBlocks, 2, 1)
	r.expect(r.read(scan(0, 32)...))
	r.expect(r.inRAM(), 31)
	r.expect(r.read(3, 15, 3), 3, 15)
	if s := r.Read(4); s.Line.Blocks != 0 {
		t.Fatalf("block 4 is in %+v", s.Line)
	}
}

func TestAWriteForgetsTheBlock(t *testing.T) {
	r := startWith(t, settings("wec", 1), 4, 2, 4)
	r.read(1, 1, 2, 2, 3, 9, 9)
	r.Invalidate(3, 9)
	r.expect(r.onSSD(), 1, 2, 9)
	r.expect(r.inRAM())
	r.expect(r.read(3)) // its count has begun anew
	r.Invalidate(2, 3)
	r.expect(r.onSSD(), 9)
}

func TestALongTrimForgetsJustItsBlocks(t *testing.T) {
	r := startWith(t, settings("lru", 1), 2, 100, 50)
	random := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		r.read(extent.Block(random.IntN(1000)))
	}
	ssd, ram := r.onSSD(), r.inRAM()
	trimmed := func(b extent.Block) bool { return 100 <= b && b < 800 }
	r.Invalidate(100, 800)
	r.expect(r.onSSD(), slices.DeleteFunc(ssd, trimmed)...)
	r.expect(r.inRAM(), slices.DeleteFunc(ram, trimmed)...)
}

func TestAWriteEndsAPullAndALoad(t *testing.T) {
	r := start(t, "wec", 1)
	r.Read(1)
	ticket := r.Read(1).Ticket
	r.Request()
	line, ok := r.Pull()
	r.Invalidate(1, 2)
	r.Read(1)
	r.Pulled(line)
	if !ok || r.Loaded(ticket) != None {
		t.Fatal("old data came back")
	}
	r.expect(r.onSSD())
}

func TestBarredPlacesAreNotUsed(t *testing.T) {
	r := rig{New(settings("lru", 1), NewPlan(settings("lru", 1), 2, 0, 1<<20), 300, func(place int) bool { return place == 1 }), t}
	r.read(1, 2)
	if s := r.Read(2); s.Line.Place != 1 || len(r.onSSD()) != 1 {
		t.Fatalf("block 2 is in %+v, and the SSD has %v", s.Line, r.onSSD())
	}
}

func TestAHundredGiBFitInHalfOfTheLeastDefaultMemory(t *testing.T) {
	s := conf.Default("", "").ReadCache
	plan := NewPlan(s, 100<<18, 0, 24<<20)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	r := rig{New(s, plan, 55348<<16, everyPlace), t}
	runtime.ReadMemStats(&after)
	const roundingBytes = 64 << 10
	if taken := int64(after.TotalAlloc - before.TotalAlloc); plan.MemoryBytes > 36<<20 || taken > plan.MemoryBytes+roundingBytes {
		t.Fatalf("%+v took %d bytes", plan, taken)
	}
	if written := r.read(scan(0, 1<<16)...); len(written) > 0 {
		t.Fatalf("a scan wrote %d blocks", len(written))
	}
}

func TestALineIsNeverTooLongToCountToTheThreshold(t *testing.T) {
	s := settings("wec", 1)
	s.Threshold = 4
	r := startWith(t, s, NewPlan(s, 100<<18, 0, 1).LineBlocks, 2, 1)
	r.expect(r.read(1, 1, 1, 1), 1)
}
