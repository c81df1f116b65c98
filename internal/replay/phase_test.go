package replay

import (
	"strings"
	"testing"
	"time"

	"stld/internal/replay/trace"
	"stld/internal/units"
)

func smallFiles() Options {
	o := small("auto")
	o.Input.Workload, o.Input.Fullness, o.Input.Churn = "files", 0.8, 0.6
	return o
}

func TestFillAndChurnAddUpToTheRun(t *testing.T) {
	for _, flushEvery := range []int64{OwnFlushes, 0} {
		o := smallFiles()
		o.Input.FlushEvery = flushEvery
		r := run(t, o)
		for _, p := range r.results() {
			fill, churn := p.Fill, p.Churn
			if !near(fill.Seconds+churn.Seconds, p.Seconds) || fill.WrittenBytes+churn.WrittenBytes != r.Input.WrittenBytes ||
				max(fill.MaxSeconds, churn.MaxSeconds) != p.Latency.MaxSeconds || !near(churn.OfConventional, churn.Seconds/r.Conventional.Churn.Seconds) {
				t.Errorf("%s took %g s, with the fill %+v and the churn %+v", p.Name, p.Seconds, fill, churn)
			}
			if share := ratio(fill.WrittenBytes, r.Disk.VolumeBytes); share < 0.79 || share > 0.82 || !r.Disk.Empty {
				t.Errorf("the fill wrote %g of the volume", share)
			}
		}
		var table strings.Builder
		if err := r.WriteTable(&table); err != nil || !strings.Contains(table.String(), "\nfill ") || !strings.Contains(table.String(), "\nchurn ") {
			t.Errorf("%v: %s", err, &table)
		}
	}
}

func TestOnlyPhasesThatRanAreReported(t *testing.T) {
	o := smallFiles()
	o.Input.Limit = 10
	if p := run(t, o).Policies[0]; p.Fill == nil || p.Churn != nil || p.Idle != nil {
		t.Errorf("a run that ends in the fill gives %+v, %+v, %+v", p.Fill, p.Churn, p.Idle)
	}
	if p := run(t, small("auto")).Policies[0]; p.Fill != nil || p.Churn != nil {
		t.Errorf("another workload gives %+v, %+v", p.Fill, p.Churn)
	}
}

// chores is a metronome with idle steps of 4 s to do.
type chores struct {
	metronome
	left int
}

func (c *chores) settle() {}

func (c *chores) idleStep() (bool, error) {
	if c.left == 0 {
		return false, nil
	}
	c.left--
	c.clock += 4
	return true, nil
}

func TestIdleWorkIsKeptApart(t *testing.T) {
	r := newRunner("test", &chores{left: 4})
	r.pauses = Pauses{Length: 10 * time.Second, EveryBytes: 8192}
	write := request{Request: trace.Request{Op: trace.Write, Length: 4096}}
	if err := r.run([]request{write, write, write, write, write}, true); err != nil {
		t.Fatal(err)
	}
	if want := (Idle{Pauses: 2, OfferedSeconds: 20, BusySeconds: 16, Slept: 1}); r.idle != want || r.answered != 5+2*10 {
		t.Errorf("the requests took %g s, and the pauses gave %+v", r.answered, r.idle)
	}
}

func TestPausesSpareTheRequests(t *testing.T) {
	o := small("auto")
	busy := run(t, o).Policies[0]
	o.Pauses = Pauses{Length: time.Minute, EveryBytes: 4 * units.MiB}
	r := run(t, o)
	if p := r.Policies[0]; p.Seconds >= busy.Seconds || p.Idle.DeviceWrittenBytes == 0 || p.Idle.Pauses != r.Input.WrittenBytes/o.Pauses.EveryBytes {
		t.Errorf("%g s without pauses, and %g s with %+v", busy.Seconds, p.Seconds, p.Idle)
	}
}
