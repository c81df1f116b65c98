package amphisbaena

import (
	"testing"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/policytest"
)

// Chunks are 4 blocks. The HFB starts with 16 blocks, of which 12 may be SUP blocks.
func start(t *testing.T, period int) (*policytest.Engine, *amphisbaena) {
	e := policytest.New(t, 0, 32)
	var err error
	e.Policy, err = New(&e.Cache, conf.Amphisbaena{Window: 4, Lambda: 0.25, ChunkBytes: 4 * 4096, Period: period, HFBMin: 0.5, HFBMax: 0.75})
	if err != nil {
		t.Fatal(err)
	}
	return e, e.Policy.(*amphisbaena)
}

var hfb, lfb = policy.Span{From: 0, To: 16}, policy.Span{From: 16, To: 32}

func (a *amphisbaena) expect(t *testing.T, b extent.Block, want role) {
	t.Helper()
	if id := a.blocks.Find(b); id == lru.None || a.blocks.Value(id).role != want {
		t.Fatalf("block %d (entry %d) does not have role %d", b, id, want)
	}
}

func fillSUP(e *policytest.Engine) {
	for b := range extent.Block(12) {
		e.Blocks(900 + 8*b)
	}
}

func TestRequestsBelowTheMeanAreHot(t *testing.T) {
	e, _ := start(t, 1000)
	e.Write(100, 4)
	e.Write(200, 2) // the mean is 3
	e.Write(300, 3) // and still is
	e.ExpectIn(hfb, 200, 201)
	e.ExpectIn(lfb, 100, 101, 102, 103, 300, 301, 302)
}

func TestRoles(t *testing.T) {
	e, a := start(t, 1000)
	fillSUP(e)
	a.expect(t, 900, sup)
	e.Blocks(5)
	a.expect(t, 5, lup)
	e.Blocks(5)
	a.expect(t, 5, sup)
	a.expect(t, 900, lup) // the oldest made way

	e.Write(100, 4)
	a.expect(t, 101, shadow)
	e.Write(101, 3) // cold by its size, but known
	if a.expect(t, 101, lup); e.Slot(101) >= hfb.To || e.Slot(100) < lfb.From {
		t.Fatal("only the rewritten shadows belong in the HFB")
	}
}

func TestEvictionTakesTheChunksOtherLUPBlocks(t *testing.T) {
	e, a := start(t, 1000)
	fillSUP(e)
	e.Blocks(40, 200, 300, 42)
	e.Clean()
	e.ExpectIn(lfb, 40, 42)
	a.expect(t, 40, ghost)
	e.Blocks(40)
	a.expect(t, 40, sup)
	e.ExpectIn(lfb, 42)
}

func TestTheBoundaryFollowsGhostHits(t *testing.T) {
	e, a := start(t, 100)
	a.ghostHits = 7 // two chunks, rounded
	for range 100 {
		e.Blocks(1)
	}
	if a.boundary != 6 {
		t.Fatalf("the HFB has %d chunks", a.boundary)
	}
	for range 100 {
		e.Blocks(1)
	}
	if a.boundary != 4 {
		t.Fatalf("the HFB kept %d chunks that nobody wrote", a.boundary)
	}
}

func TestVictimByFragmentation(t *testing.T) {
	e, _ := start(t, 1000)
	// Band 1 has more chunks, but would be mostly padding.
	e.Write(100, 4)
	e.Write(150, 4)
	e.Write(200, 4)
	e.ExpectCleaned(2, 1)
}

func TestCollectionLeavesTheHFBAndGivesWay(t *testing.T) {
	e, _ := start(t, 1000)
	e.Write(100, 2)
	e.Write(104, 2)
	e.Blocks(150)
	band := e.Policy.Next(false).Bands[0]
	e.Write(106, 2)
	e.Merge(band)
	e.ExpectIn(hfb, 150)
	e.ExpectIn(lfb, 104, 105, 106, 107)
}
