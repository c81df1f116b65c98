package auto

import (
	"slices"
	"testing"

	"stld/metadata"
	"stld/stl/internal/policy/policytest"
)

func start(t *testing.T, slots int) *policytest.Engine {
	e := policytest.New(t, 0, slots)
	e.Policy = New(&e.Cache)
	for band := range e.Map.Bands() {
		e.Map.SetHome(band, metadata.Home{Zone: int32(band), Len: policytest.BandBlocks, Next: metadata.NoZone})
	}
	return e
}

func TestScatteredWritesAndOverwritesGoInARow(t *testing.T) {
	e := start(t, 100)
	e.Blocks(900, 3, 450, 3)
	if got := []int{e.Slot(900), e.Slot(450), e.Slot(3)}; !slices.Equal(got, []int{0, 2, 3}) {
		t.Fatal(got)
	}
}

func TestALongWritePassesOverSmallHoles(t *testing.T) {
	e := start(t, 12)
	e.Blocks(100, 200, 101, 201, 300, 301, 302, 303, 202, 203, 204, 205)
	e.Merge(1)
	e.Merge(3)
	if e.Write(500, 4); e.Slot(500) != 4 || e.Slot(503) != 7 {
		t.Fatal(e.Slot(500), e.Slot(503))
	}
}

func TestSplitWritesLowerTheWatermark(t *testing.T) {
	e := start(t, 800)
	for b := range metadata.Block(400) {
		e.Blocks(b, 400+b)
	}
	for band := range 4 {
		e.Merge(band)
	}
	before := e.Policy.Load().High
	if e.Blocks(900); e.Policy.Load().High != before {
		t.Fatal("a single block fits any hole")
	}
	if e.Write(910, 4); e.Policy.Load().High >= before {
		t.Fatal("the watermark stayed")
	}
}

func TestVictims(t *testing.T) {
	e := start(t, 200)
	e.Write(100, 4)
	e.Write(200, 20)
	e.Write(300, 18)
	for range 20 { // band 4 has the most, and is still being written
		e.Write(400, 24)
	}
	e.ExpectCleaned(2, 3, 4, 1)
}

func TestLikeBandsShareASweep(t *testing.T) {
	e := start(t, 800)
	e.Write(100, 10)
	e.Write(200, 9)
	e.Write(300, 2)
	if got := e.Policy.Next(false).Bands; !slices.Equal(got, []int{1, 2}) {
		t.Fatal(got)
	}
}
