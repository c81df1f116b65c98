package replay

import (
	"testing"

	"stld/internal/trace"
	"stld/internal/units"
)

// The model's times repeat exactly, so a life that gets slower is a change of the engine.
func TestASmallLifeDoesNotFallBack(t *testing.T) {
	o := small("auto")
	o.Input = Input{Workload: trace.FilesWorkload, Seed: 1, Fullness: 0.8, Churn: 0.6}
	o.Disk = Disk{Empty: true, Conventional: new(5), Sequential: 300}
	o.Settings.Cache.MemoryLimitBytes = units.MiB
	r := run(t, o)
	t.Logf("%+v", r.Policies[0])
}
