package amphisbaena

import (
	"testing"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/policytest"
)

// rig has chunks of 4 blocks. The HFB starts with 16 blocks, of which 12 may be SUP blocks.
type rig struct {
	*policytest.Engine
	a *amphisbaena
}

var hfb, lfb = policy.Span{From: 0, To: 16}, policy.Span{From: 16, To: 64}

const never = 1 << 20

func start(t *testing.T, period int) *rig {
	r := &rig{Engine: policytest.New(t, 0, lfb.To)}
	r.restart(period)
	return r
}

func (r *rig) restart(period int) {
	var err error
	r.Policy, err = New(&r.Cache, conf.Amphisbaena{Window: 4, Lambda: 0.25, ChunkBytes: 4 * 4096, Period: period, HFBMin: 0.25, HFBMax: 0.75})
	if err != nil {
		r.Fatal(err)
	}
	r.a = r.Policy.(*amphisbaena)
}

func (r *rig) role(b extent.Block) string {
	switch slot := r.Slot(b); {
	case r.a.ages.In(sup, slot):
		return "SUP"
	case r.a.ages.In(lup, slot):
		return "LUP"
	}
	return [...]string{unknown: "unknown", shadow: "shadow", ghost: "ghost"}[r.a.recall(b)]
}

func (r *rig) expect(want string, blocks ...extent.Block) {
	r.Helper()
	for _, b := range blocks {
		if got := r.role(b); got != want {
			r.Fatalf("block %d is %s, want %s", b, got, want)
		}
	}
}

// fillSUP writes blocks 900, 908 and so on, each in a chunk of its own.
func (r *rig) fillSUP() {
	for b := range extent.Block(12) {
		r.Blocks(900 + 8*b)
	}
}

// evict carries out one eviction from the HFB.
func (r *rig) evict() {
	r.a.hfbMarks = policy.Marks{}
	r.Clean()
}

func TestRequestsBelowTheMeanOfTheWindowAreHot(t *testing.T) {
	r := start(t, never)
	r.Write(100, 4)
	r.Write(200, 2) // the mean is 3
	r.Write(300, 3) // and still is
	r.ExpectIn(hfb, 200, 201)
	r.ExpectIn(lfb, 100, 101, 102, 103, 300, 301, 302)
	r.Blocks(1, 1, 1)
	r.Write(400, 2) // the long ones have left the window
	r.expect("shadow", 400)
}

func TestTheFirstBlocksAreSUPAndThenLUP(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(5)
	r.expect("SUP", 900, 988)
	r.expect("LUP", 5)
}

func TestAnLUPHitDemotesTheOldestSUPBlockToTheEndThatLeavesFirst(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(900, 40, 5, 5)
	r.expect("SUP", 5, 900)
	r.expect("LUP", 40, 908)
	r.evict()
	r.ExpectIn(lfb, 908)
	r.expect("unknown", 908) // it had left the resident list
}

func TestAHitOutsideTheResidentListDoesNotPrune(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(5, 5)
	r.expect("LUP", 900)
	r.Blocks(900, 988)
	r.expect("SUP", 900, 908, 5)
}

func TestAShadowHitIsLUP(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Write(102, 2)
	r.expect("shadow", 102, 103)
	r.Write(100, 5) // cold by its size, but two of its blocks are known
	r.expect("LUP", 102, 103)
	r.ExpectIn(lfb, 100, 101, 104)
}

func TestAColdWriteToTheHFBIsInPlace(t *testing.T) {
	r := start(t, never)
	r.Blocks(101)
	slot := r.Slot(101)
	r.Write(100, 4)
	if r.Slot(101) != slot {
		t.Fatal("the block moved")
	}
	r.ExpectIn(lfb, 100, 102, 103)
}

func TestAGhostHitIsSUP(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(40)
	r.evict()
	r.expect("ghost", 40)
	r.Blocks(40)
	r.expect("SUP", 40)
	r.expect("LUP", 900)
	r.ExpectIn(lfb)
}

func TestGhostsAndShadowsEndWithTheOldestSUPBlock(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Write(100, 4)
	r.Blocks(40, 200)
	r.evict()
	r.expect("ghost", 40)
	r.expect("shadow", 100)
	r.fillSUP()
	r.expect("unknown", 40, 100)
}

func TestGhostsAndShadowsAreAtMostTheLargestHFB(t *testing.T) {
	r := start(t, never)
	for b := extent.Block(0); b < 1000; b += 4 {
		r.Write(b, 4)
		r.Merge(r.Map.Band(b))
	}
	known := 0
	for b := range extent.Block(1000) {
		if r.role(b) == "shadow" {
			known++
		}
	}
	if known != 48 {
		t.Fatalf("%d shadows", known)
	}
	r.expect("shadow", 996, 999)
}

func TestOnlyAnEvictionThatNeedsAChunkTakesOtherLUPBlocks(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(40, 200, 42, 43, 43)
	r.evict()
	r.evict()
	r.ExpectIn(lfb, 40, 42, 900) // not 43, which is SUP
	r.Blocks(201, 202)
	r.Write(203, 3)
	r.evict()
	r.ExpectIn(lfb, 40, 42, 200, 203, 204, 205, 900)
}

func TestTheHFBIsCleanedOnlyWhenItIsFull(t *testing.T) {
	r := start(t, never)
	r.fillSUP()
	r.Blocks(10, 20, 30)
	if r.Policy.Load().Clean {
		t.Fatal("cleaning with a slot free")
	}
	r.Blocks(40)
	r.Clean()
	r.ExpectIn(lfb, 10)
}

func TestTheBoundaryFollowsGhostHits(t *testing.T) {
	const period = 40
	for ghosts, want := range map[extent.Block]int{4: 4, 5: 5, 7: 6} { // more than a chunk, and rounded
		r := start(t, period)
		r.fillSUP()
		for b := range ghosts {
			r.Blocks(100 + 4*b)
			r.evict()
		}
		for b := range ghosts {
			r.Blocks(100 + 4*b)
			r.evict()
			r.Merge(9)
		}
		for r.a.requests > 0 {
			r.Blocks(100)
		}
		if r.a.boundary != want {
			t.Fatalf("after %d ghost hits the HFB has %d chunks, want %d", ghosts, r.a.boundary, want)
		}
		for range period {
			r.Blocks(988)
		}
		if r.a.boundary != 4 {
			t.Fatalf("the HFB kept %d chunks that nobody wrote", r.a.boundary)
		}
	}
}

func TestTheHFBKeepsChunksThatAreWrittenAndStaysInItsLimits(t *testing.T) {
	r := start(t, 30)
	r.a.setBoundary(100)
	if r.a.boundary != 12 {
		t.Fatalf("the HFB has %d chunks", r.a.boundary)
	}
	for b := range extent.Block(30) {
		r.Blocks(b)
	}
	if r.a.boundary != 8 {
		t.Fatalf("the HFB has %d chunks for 30 blocks", r.a.boundary)
	}
	for range 60 {
		r.Blocks(0)
	}
	r.expect("LUP", 1, 17)
	r.expect("SUP", 0, 18)
}

func TestChunksInAGrownHFBAreNoRoom(t *testing.T) {
	r := start(t, never)
	r.Write(100, 4)
	r.a.setBoundary(6)
	for b := range extent.Block(20) {
		r.Blocks(200 + 4*b)
	}
	if job := r.Clean(); len(job.Moves) == 0 {
		t.Fatalf("the job is %+v, though the HFB is full", job)
	}
}

func TestFragmentationLevel(t *testing.T) {
	for _, c := range []struct {
		name    string
		zoned   [][2]int32
		victims extent.Block
		want    float32
	}{
		{"an empty band, from its start", nil, 100, 1},
		{"an empty band, with padding", nil, 136, 0.1},
		{"past the write pointer", [][2]int32{{100, 4}, {136, 4}}, 144, 0.5},
		{"below it, where holes are no data", [][2]int32{{100, 4}, {136, 4}}, 120, 0.3},
		{"a full band", [][2]int32{{100, 100}}, 120, 1},
	} {
		r := start(t, never)
		for _, run := range c.zoned {
			r.InZone(extent.Block(run[0]), run[1])
		}
		r.Write(c.victims, 4)
		if got := r.a.level(1); got != float64(c.want) {
			t.Errorf("%s: %g, want %g", c.name, got, c.want)
		}
	}
}

func TestTheWeightIsChunksTimesTheLevel(t *testing.T) {
	r := start(t, never)
	for _, b := range []extent.Block{100, 150, 190, 200, 300, 308} { // 3 × 0.13, 1 × 1 and 2 × 0.67
		r.Write(b, 4)
	}
	r.ExpectCleaned(3, 2, 1)
}

func TestCollectionLeavesTheHFBAndGivesWay(t *testing.T) {
	r := start(t, never)
	r.Write(100, 2)
	r.Write(104, 2)
	r.Blocks(150)
	band := r.Policy.Next(false).Bands[0]
	r.Write(106, 2)
	r.Merge(band)
	r.ExpectIn(hfb, 150)
	r.ExpectIn(lfb, 104, 105, 106, 107)
}

func TestAnIdleDiskCleansOnlyTheLFB(t *testing.T) {
	r := start(t, never)
	r.Write(100, 4)
	r.fillSUP()
	r.Blocks(110, 120, 130, 140)
	r.Idle()
	r.ExpectIn(lfb)
	r.expect("LUP", 110, 140)
}

func TestARestartKeepsAGrownHFB(t *testing.T) {
	r := start(t, never)
	r.a.setBoundary(8)
	r.Write(100, 4)
	for b := range extent.Block(30) {
		r.Blocks(200 + 8*b)
	}
	r.restart(never)
	for e := range r.Map.All() {
		if !r.Policy.Adopt(e) {
			t.Fatalf("%v does not fit", e)
		}
	}
	if r.a.boundary != 8 || r.a.residents() != 30 || r.a.lfb.Len() != 1 {
		t.Fatalf("%d blocks in an HFB of %d chunks, and %d chunks in the LFB", r.a.residents(), r.a.boundary, r.a.lfb.Len())
	}
}

func TestItUsesHalfOfARealDisksCacheWithTheLeastMemory(t *testing.T) {
	policytest.ExpectSize(t, 65, func(c *policy.Cache) policy.Policy {
		p, err := New(c, conf.Default("", "").Cache.Amphisbaena)
		if err != nil {
			t.Fatal(err)
		}
		return p
	})
}
