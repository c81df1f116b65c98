package placer

import (
	"testing"

	"stld/internal/extent"
)

const band, mebibyte = 65536, 256

func run(start extent.Block, count int32) extent.Extent {
	return extent.Extent{Start: start, Count: count}
}

func TestRunsGoByTheirSize(t *testing.T) {
	p := New(band)
	if small, large := p.Place(run(5, 3), 8), p.Place(run(9000, mebibyte), 8); small.Target != Small || large != (Decision{Target: Bulk}) {
		t.Fatal(small, large)
	}
	if tail := p.Place(run(9000+mebibyte, 3), 8); tail.Target != Bulk {
		t.Fatal("the end of a file was parted from it")
	}
}

func TestLongStreamsGetAHeadEachWhileThereAreAny(t *testing.T) {
	p := New(band)
	var last [3]Decision
	for at := extent.Block(0); at < 2*band; at += mebibyte {
		for i := range last {
			if last[i] = p.Place(run(extent.Block(i)*10*band+at, mebibyte), 2); at < band/2 && last[i].Target != Bulk {
				t.Fatal("a short stream got a target")
			}
		}
	}
	if last[0].Target != FirstStream || last[1].Target != FirstStream+1 || last[2].Target != Bulk {
		t.Fatal(last)
	}
	for at := extent.Block(0); at < 5*band; at += mebibyte {
		last[2] = p.Place(run(22*band+at, mebibyte), 2)
	}
	if last[2].Target != FirstStream || !p.Idle(FirstStream+1) {
		t.Fatal("the targets of streams that have ended were not given up")
	}
}

func TestOnlyADenseStreamHasItsGapsFilled(t *testing.T) {
	for gap, want := range map[int32]int32{40: 40, 100: 0} {
		p := New(band)
		var d Decision
		for i := range extent.Block(200) {
			d = p.Place(run(i*extent.Block(100+gap), 100), 0)
		}
		if d.Gap != want {
			t.Errorf("gaps of %d: %+v", gap, d)
		}
	}
}
