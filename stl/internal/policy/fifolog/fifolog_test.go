package fifolog

import (
	"testing"

	"stld/stl/internal/policy/policytest"
)

func TestDeadSlotsWaitForTheTail(t *testing.T) {
	for inPlace, used := range map[bool]int{false: 4, true: 2} {
		e := policytest.New(t, 0, 4)
		e.Policy = New(&e.Cache, inPlace)
		if e.Blocks(500, 100, 100, 100); e.Policy.Load().Used != used || e.Write(200, 1) != inPlace {
			t.Fatalf("in place %t: %+v", inPlace, e.Policy.Load())
		}
		e.ExpectCleaned(5, 1)
	}
}
