package replay

import (
	"testing"

	"stld/internal/units"
)

// The model's times repeat exactly, so a life that gets slower is a change of the engine.
func TestASmallLifeDoesNotFallBack(t *testing.T) {
	for fullness, most := range map[units.Share]struct{ fill, churn float64 }{0.8: {1.05, 1.95}, 0.9: {1.05, 3.35}} {
		o := smallFiles()
		o.Input.Fullness, o.Disk = fullness, Disk{Empty: true, Conventional: new(5), Sequential: 300}
		p := run(t, o).Policies[0]
		if p.Fill.OfConventional > most.fill || p.Churn.OfConventional > most.churn || p.Latency.MaxSeconds > 1 {
			t.Errorf("at %v: the fill %+v, the churn %+v", fullness, p.Fill, p.Churn)
		}
	}
}
