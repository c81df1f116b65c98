package pore

import (
	"testing"

	"stld/conf"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/policytest"
)

func start(t *testing.T, buffer int, scheme string, period int64) *policytest.Engine {
	e := policytest.New(t, buffer, 100)
	e.Policy = New(&e.Cache, conf.PORE{Scheme: scheme, PeriodBytes: period * 4096})
	return e
}

// Band 4 is the oldest; band 1 has the most blocks; band 2 the coldest; band 3 the least popularity for its coverage.
func TestOpenRegion(t *testing.T) {
	for scheme, want := range map[string]int{"cf": 1, "pf": 2, "bl": 3, "lru": 4, "lru-band": 4} {
		e := start(t, 0, scheme, 1)
		for range 3 {
			e.Blocks(400)
		}
		for range 5 {
			e.Write(100, 8)
		}
		e.Write(200, 2)
		e.Write(300, 6)
		e.Write(300, 6)
		e.ExpectCleaned(want)
	}
}

func TestHotBlocksOfAnOpenBandStay(t *testing.T) {
	e := start(t, 0, "bl", 3)
	e.Blocks(500, 100, 101, 102, 103, 104, 101, 103)
	e.ExpectCleaned(1)
	e.ExpectIn(e.Main, 101, 103, 500) // 500 is the coldest of all, but forbidden
}

func TestAWriteTakesAnEvictedBlockBack(t *testing.T) {
	e := start(t, 0, "cf", 3)
	e.Write(100, 4)
	band := e.Policy.Next(false).Bands[0]
	e.Blocks(101)
	e.Merge(band)
	e.ExpectIn(e.Main, 101, 103)
}

func TestEvictionsGatherInTheBuffer(t *testing.T) {
	e := start(t, 4, "bl", 0) // the period is the buffer's size
	e.Blocks(500, 100, 101, 102, 103, 104, 100)
	if job := e.Clean(); len(job.Moves) != 4 {
		t.Fatalf("%+v", job)
	}
	e.ExpectIn(e.Buffer, 101, 102, 103, 104)
	e.ExpectCleaned(1)
	e.ExpectIn(e.Buffer)
	e.ExpectIn(e.Main, 100, 500)
}

func TestBaselines(t *testing.T) {
	e := start(t, 3, "lru", 0)
	e.Blocks(100, 200, 300, 101, 102)
	e.Clean()
	e.ExpectIn(e.Buffer, 100, 200, 300)

	e = start(t, 3, "lru-band", 0)
	e.Blocks(100, 200, 300, 101, 102)
	e.Clean()
	e.ExpectIn(e.Buffer, 100, 101, 102)
}

func TestEachPeriodDividesAnewAndTheBufferIsFirstInFirstOut(t *testing.T) {
	e := start(t, 4, "cf", 2)
	e.Write(100, 5)
	e.Write(200, 4)
	e.Clean()
	e.Clean() // band 2 has the most blocks now
	e.ExpectIn(e.Buffer, 100, 101, 200, 201)
	e.ExpectCleaned(1)
}

func TestTheRegionHoldsAPeriodOfBlocks(t *testing.T) {
	e := start(t, 4, "cf", 0) // the period is the buffer's size
	e.Blocks(300, 200, 201, 100, 101, 102)
	e.Clean()
	e.ExpectIn(e.Buffer, 100, 101, 200, 201)
}

func TestPopularityIsThatOfTheLastPeriod(t *testing.T) {
	e := start(t, 8, "pf", 1)
	for range 10 {
		e.Write(100, 2)
	}
	e.Write(200, 2)
	e.Clean()
	e.Blocks(201, 201)
	e.Clean()
	e.ExpectIn(e.Buffer, 100, 200)
}

func TestCoverageRanksTheBandsThatNobodyWrote(t *testing.T) {
	e := start(t, 8, "bl", 1)
	e.Blocks(100, 200, 201, 202, 203)
	e.Clean()
	e.Clean()
	e.ExpectIn(e.Buffer, 200, 201)
}

func TestAWriteToAnOpenBandStaysInTheRegion(t *testing.T) {
	e := start(t, 1, "cf", 3)
	e.Blocks(200, 201, 100, 101, 102)
	e.Clean()
	e.Blocks(101)
	for range 4 {
		e.Clean()
	}
	e.ExpectIn(e.Main, 200, 201)
}

func TestLRUBandLeavesWhatIsWrittenMeanwhile(t *testing.T) {
	e := start(t, 1, "lru-band", 0)
	e.Blocks(100, 200, 101)
	e.Clean()
	e.Blocks(102)
	for range 4 {
		e.Clean()
	}
	e.ExpectIn(e.Main, 102)
}

func TestAnIdleDiskCleansOnlyWhatWasEvicted(t *testing.T) {
	for _, buffer := range []int{0, 2} {
		e := start(t, buffer, "cf", 2)
		e.Blocks(500, 100, 101, 102)
		if buffer > 0 {
			e.Clean()
		} else {
			e.Policy.Next(false)
		}
		e.Idle()
		e.ExpectIn(policy.Span{To: e.Main.To}, 102, 500)
	}
}

func TestItUsesAllOfARealDisksCache(t *testing.T) {
	policytest.ExpectSize(t, 130, func(c *policy.Cache) policy.Policy { return New(c, conf.PORE{Scheme: "bl"}) })
}
