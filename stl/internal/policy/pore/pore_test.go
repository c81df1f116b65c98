package pore

import (
	"testing"

	"stld/conf"
	"stld/stl/internal/policy/policytest"
)

func start(t *testing.T, buffer int, scheme string, period int64) *policytest.Engine {
	e := policytest.New(t, buffer, 200)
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
