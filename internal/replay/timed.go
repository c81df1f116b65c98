package replay

import (
	"time"

	"stld/internal/replay/trace"
)

const (
	// minWorkTime passes with each piece of the background's work, so that every gap ends.
	minWorkTime = 10 * time.Microsecond
	// A background that has long had no work is left alone for this part of that time, so idle hours cost next to nothing.
	dormantDivisor = 16
	// A disk keeps up while its requests start within lateAfter of when they were due.
	lateAfter = time.Second
	// It has fallen behind if it did not in the last 1/behindDivisor of the input's time.
	behindDivisor = 10
)

// timedKinds are the kinds of request whose latency a timed run gives apart.
var timedKinds = [...]trace.Op{trace.Read, trace.Write, trace.Flush}

// Timed is what the clients of a timed run felt. With the workload files it covers the churn, if the run got that far.
type Timed struct {
	ElapsedSeconds float64 `json:"elapsed_seconds"`
	BusyShare      float64 `json:"busy_share"`
	// MaxBehindSeconds is the latest that any request started.
	MaxBehindSeconds float64 `json:"max_behind_seconds"`
	// BehindSeconds is how late the last request started, if the disk had fallen behind for good. Otherwise it is 0.
	BehindSeconds float64     `json:"behind_seconds"`
	Read          KindLatency `json:"read"`
	Write         KindLatency `json:"write"`
	Flush         KindLatency `json:"flush"`
}

// KindLatency is that of one kind of request, from when each was due.
type KindLatency struct {
	Requests      int64   `json:"requests"`
	MedianSeconds float64 `json:"median_seconds"`
	P95Seconds    float64 `json:"p95_seconds"`
	P99Seconds    float64 `json:"p99_seconds"`
	MaxSeconds    float64 `json:"max_seconds"`
	Distribution  []Bin   `json:"distribution,omitempty"`
}

func (t *Timed) of(kind trace.Op) *KindLatency {
	return [...]*KindLatency{trace.Read: &t.Read, trace.Write: &t.Write, trace.Flush: &t.Flush}[kind]
}

// timedRun is what a runner keeps beside the rest in a timed run.
type timedRun struct {
	// due and late are of the last request, and keptUpAt is when the last one that started in time was due.
	due, late, keptUpAt time.Duration

	// The figures count from when the runner's clock and busy time were these.
	fromSeconds, fromBusySeconds float64
	mostLate                     time.Duration
	kinds                        [len(timedKinds)]histogram
}

// serveWhenDue gives the background the time until the request is due, and then serves it.
func (r *runner) serveWhenDue(q request) (latency float64, err error) {
	if err := useGap(r.target, q.due); err != nil {
		return 0, err
	}
	t := r.timed
	t.due, t.late = q.due, r.target.now()-q.due
	t.mostLate = max(t.mostLate, t.late)
	if t.late < lateAfter {
		t.keptUpAt = q.due
	}
	if err := r.target.serve(q.Request); err != nil {
		return 0, err
	}
	now := r.target.now()
	latency = (now - q.due).Seconds()
	r.answered, r.busy, r.waited = now.Seconds(), r.target.seconds(), r.waited+latency
	if q.Op != trace.Trim {
		t.kinds[q.Op].add(latency)
	}
	return latency, nil
}

// useGap runs the background as the daemon does, until end. A command that has begun by then ends. The background
// is asked once even if there is no gap: the engine's scheduler decides what cannot wait for one.
func useGap(t target, end time.Duration) error {
	for active := t.now(); ; {
		pause, err := t.background()
		if err != nil {
			return err
		}
		now := t.now()
		if pause == 0 {
			active, pause = now, minWorkTime
		}
		pause = max(pause, (now-active)/dormantDivisor)
		t.waitUntil(now + min(pause, end-now))
		if t.now() >= end {
			return nil
		}
	}
}

// restartTimed drops the figures so far.
func (r *runner) restartTimed() {
	r.timed.fromSeconds, r.timed.fromBusySeconds = r.answered, r.busy
	r.timed.mostLate = 0
	clear(r.timed.kinds[:])
}

// timedResult returns nil for a run that is not timed.
func (r *runner) timedResult() *Timed {
	t := r.timed
	if t == nil {
		return nil
	}
	result := &Timed{ElapsedSeconds: r.answered - t.fromSeconds, MaxBehindSeconds: t.mostLate.Seconds()}
	result.BusyShare = min(1, ratio(r.busy-t.fromBusySeconds, result.ElapsedSeconds))
	if t.due-t.keptUpAt > t.due/behindDivisor {
		result.BehindSeconds = t.late.Seconds()
	}
	for _, kind := range timedKinds {
		h := &t.kinds[kind]
		*result.of(kind) = KindLatency{h.total, h.quantile(0.5), h.quantile(0.95), h.quantile(0.99), h.longest, h.bins()}
	}
	return result
}
