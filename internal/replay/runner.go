package replay

import (
	"stld/internal/replay/diskmodel"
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
	seconds() float64
	cacheFill() float64
	work() *Work
	close() error
}

// runner measures one target. Each request arrives when the one before is
// answered, so it waits for the background's step between them, and the
// latencies add up to the whole time. Its clock stands still in a pause.
type runner struct {
	name      string
	target    target
	answered  float64 // when the last request was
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

func (r *runner) run(batch []trace.Request, lastBatch bool) error {
	for i, request := range batch {
		if err := r.target.serve(request); err != nil {
			return err
		}
		last := lastBatch && i == len(batch)-1
		if last {
			r.target.settle()
		}
		if request.Op == trace.Write {
			r.writtenBytes += request.Length
		}
		now := max(r.answered, r.target.seconds()-r.idle.BusySeconds) // rounding must not turn it back
		latency := now - r.answered
		r.answered = now
		r.latencies.add(latency)
		r.phaseLongest = max(r.phaseLongest, latency)
		if due := r.timeline.add(latency); due || last {
			r.timeline.mark(now, r.target.cacheFill())
		}
		if last {
			break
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

// plainDisk is the conventional disk: the same model, written in place. It ignores trims.
type plainDisk struct{ model *diskmodel.Model }

func newPlainDisk(sizeBytes int64) plainDisk { return plainDisk{diskmodel.New(sizeBytes)} }

func (d plainDisk) serve(r trace.Request) error {
	switch r.Op {
	case trace.Read:
		d.model.Read(r.Offset, r.Length)
	case trace.Write:
		d.model.Write(r.Offset, r.Length)
	case trace.Flush:
		d.model.Flush()
	}
	return nil
}

func (d plainDisk) step() error        { return nil }
func (d plainDisk) settle()            { d.model.Settle() }
func (d plainDisk) seconds() float64   { return d.model.Seconds() }
func (d plainDisk) cacheFill() float64 { return 0 }
func (d plainDisk) work() *Work        { return nil }
func (d plainDisk) close() error       { return nil }
