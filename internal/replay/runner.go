package replay

import (
	"time"

	"stld/internal/replay/trace"
)

// A target serves requests, one at a time, and keeps the modelled time.
type target interface {
	serve(trace.Request) error
	// step is the background's share of the disk, after a request.
	step() error
	// idleStep is a step of what is only worth doing on a quiet disk.
	idleStep() (worked bool, err error)
	// settle charges for what is left in the drive's own cache.
	settle()
	// seconds is the time that the devices have worked.
	seconds() float64
	cacheFill() float64
	work() *Work
	close() error

	// now is the clock of a timed run, which waitUntil moves through a gap.
	now() time.Duration
	waitUntil(time.Duration)
	// background does about one command and returns 0, or says how long to wait.
	background() (pause time.Duration, err error)
}

// runner measures one target. Unless the run is timed, each request arrives when the
// one before is answered, so it waits for the background's step between them, and the
// latencies add up to the whole time. Its clock then stands still in a pause.
type runner struct {
	name   string
	target target
	timed  *timedRun // or nil
	// These seconds differ only in a timed run: when the last request was
	// answered, how long the devices had worked by then, and the sum of the latencies.
	answered, busy, waited float64

	latencies histogram
	timeline  timeline

	writtenBytes int64
	phases       []Phase // that have ended
	phaseStart   totals
	phaseLongest float64

	pauses        Pauses
	pausedAtBytes int64
	idle          Idle
}

func newRunner(name string, t target) *runner {
	return &runner{name: name, target: t, timeline: timeline{stride: 1}}
}

func (r *runner) run(batch []request, lastBatch bool) error {
	for i, q := range batch {
		last := lastBatch && i == len(batch)-1
		latency, err := r.serve(q, last)
		if err != nil {
			return err
		}
		if q.Op == trace.Write {
			r.writtenBytes += q.Length
		}
		r.latencies.add(latency)
		r.phaseLongest = max(r.phaseLongest, latency)
		if due := r.timeline.add(latency); due || last {
			r.timeline.mark(r.answered, r.waited, r.target.cacheFill())
		}
		if last || r.timed != nil {
			continue
		}
		between := r.target.step
		if r.pauseDue() {
			between = r.pause
		}
		if err := between(); err != nil {
			return err
		}
	}
	return nil
}

func (r *runner) serve(q request, last bool) (latency float64, err error) {
	if r.timed != nil {
		return r.serveWhenDue(q)
	}
	if err := r.target.serve(q.Request); err != nil {
		return 0, err
	}
	if last {
		r.target.settle()
	}
	now := max(r.answered, r.target.seconds()-r.idle.BusySeconds) // rounding must not turn it back
	latency = now - r.answered
	r.answered, r.busy, r.waited = now, now, now
	return latency, nil
}
