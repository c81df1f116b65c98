package hswd

import (
	"testing"

	"stld/conf"
	"stld/stl/internal/policy/policytest"
)

func start(t *testing.T, placement, victim string) *policytest.Engine {
	e := policytest.New(t, 0, 200)
	e.Policy = New(&e.Cache, conf.HSWD{Placement: placement, Victim: victim, CleanFrom: 0.8, CleanTo: 0.6})
	return e
}

func TestChoiceOfBand(t *testing.T) {
	for victim, want := range map[string][]int{"fifo": {1, 2, 3}, "lru": {2, 3, 1}, "most": {3, 1, 2}} {
		e := start(t, "full", victim)
		e.Blocks(100, 200, 300, 302, 304, 150)
		e.ExpectCleaned(want...)
	}
}

func TestOverwriteIsInPlace(t *testing.T) {
	e := start(t, "full", "most")
	e.Blocks(7, 300)
	slot := e.Slot(7)
	if e.Write(6, 3); e.Slot(7) != slot || e.Policy.Load().Used != 4 {
		t.Fatal("block 7 moved")
	}
}

func TestCleansFrom80To60(t *testing.T) {
	e := start(t, "full", "fifo")
	for band := range 8 {
		e.Write(e.Map.Start(band), 20)
	}
	if e.Policy.Load().Clean {
		t.Fatal("cleaning at 80%")
	}
	cleaned := 0
	for e.Blocks(900); e.Policy.Load().Clean; cleaned++ {
		e.Clean()
	}
	if cleaned != 3 { // 161, 141, 121, 101
		t.Fatalf("%d bands were cleaned", cleaned)
	}
}

func TestASetFillsWhileTheCacheHasRoom(t *testing.T) {
	for placement, fits := range map[string]bool{"full": true, "set": false} {
		e := start(t, placement, "most")
		e.Write(100, 70) // set 1
		e.Write(0, 60)   // set 0
		if e.Write(200, 50) != fits {
			t.Fatalf("%s: room is not %t", placement, fits)
		}
		if fits {
			e.ExpectCleaned(1)
		} else {
			e.ExpectCleaned(0) // the fullest of the full set
		}
	}
}

func TestEachVictimComesFromTheSetThatIsFull(t *testing.T) {
	for _, victim := range []string{"fifo", "lru", "most"} {
		e := start(t, "set", victim)
		e.Write(100, 70) // set 1: the oldest band, and the fullest
		e.Write(0, 45)
		e.Write(200, 40)
		e.ExpectCleaned(0)
	}
}

func TestAWaitingWriteHasItsOwnSetCleaned(t *testing.T) {
	e := start(t, "set", "fifo")
	e.Write(0, 100)
	e.Write(100, 100)
	if e.Write(300, 1) {
		t.Fatal("a full set had room")
	}
	e.Policy.Load()
	const blocked = true
	if job := e.Policy.Next(blocked); job.Bands[0] != 1 {
		t.Fatalf("the job is %+v", job)
	}
}
