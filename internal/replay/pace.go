package replay

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"stld/internal/replay/trace"
)

const (
	minSpeed, maxSpeed = 0.001, 1e6
	// maxDueSeconds, a century, keeps every clock within a time.Duration.
	maxDueSeconds = 100 * 365 * 24 * 3600
	// timesJudgedAfter requests, a trace without credible times is refused before its end.
	timesJudgedAfter = 100_000
)

// Timing says when the requests of a timed run are due.
type Timing struct {
	Speed          float64 `json:"speed,omitempty"`            // divides the trace's times; 0: 1
	BytesPerSecond int64   `json:"bytes_per_second,omitempty"` // read and written, in place of the trace's times
	// The pauses of Options, for the report.
	PauseSeconds    float64 `json:"pause_seconds,omitempty"`
	PauseEveryBytes int64   `json:"pause_every_bytes,omitempty"`
}

func (t *Timing) check(in Input) error {
	switch {
	case t == nil:
		return nil
	case t.BytesPerSecond == 0 && in.Workload != "":
		return errors.New("a built-in workload has no times to keep. Say how much it reads and writes in a second, such as --rate 20MiB")
	case t.BytesPerSecond != 0 && t.Speed != 0:
		return errors.New("--speed changes the trace's times, and --rate takes their place. Choose one")
	case t.Speed == 0, t.Speed >= minSpeed && t.Speed <= maxSpeed:
		return nil
	}
	return fmt.Errorf("--speed %g is not from %g to %.0f. Give 2 for twice as fast, or 0.5 for half", t.Speed, minSpeed, maxSpeed)
}

// request is one as the disks get it. In a timed run it is due at a time, which never goes back.
type request struct {
	trace.Request
	due time.Duration
}

// pacer gives the requests of a timed run their times.
type pacer struct {
	Timing
	movedBytes, writtenBytes int64
	pauses                   int64
}

// newPacer returns nil for a run that is not timed.
func newPacer(o Options) *pacer {
	if o.Timing == nil {
		return nil
	}
	p := &pacer{Timing: *o.Timing}
	p.PauseSeconds, p.PauseEveryBytes = o.Pauses.Length.Seconds(), o.Pauses.EveryBytes
	if p.keepsTimes() {
		p.Speed = cmp.Or(p.Speed, 1)
	}
	return p
}

func (p *pacer) keepsTimes() bool { return p != nil && p.BytesPerSecond == 0 }

// next returns when r is due. The reader is that of the trace, if there is one.
// A pause comes before a read or write, so that a flush stays with the writes before it.
func (p *pacer) next(r trace.Request, reader *trace.Reader) (time.Duration, error) {
	if r.Op == trace.Read || r.Op == trace.Write {
		p.movedBytes += r.Length
		if p.PauseEveryBytes > 0 {
			p.pauses = p.writtenBytes / p.PauseEveryBytes
		}
	}
	if r.Op == trace.Write {
		p.writtenBytes += r.Length
	}
	seconds := ratio(p.movedBytes, p.BytesPerSecond)
	if p.keepsTimes() {
		at, _ := reader.Time() // the feed judges the times, when it has seen enough
		seconds = at.Seconds() / p.Speed
	}
	// The conversion forbids a fused multiply-add, so that every CPU gets the same bits.
	seconds += float64(float64(p.pauses) * p.PauseSeconds)
	if seconds > maxDueSeconds {
		return 0, errors.New("the requests would be due over more than 100 years. Raise --speed or --rate, or shorten --idle")
	}
	return clockTime(seconds), nil
}

func clockTime(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

// checkTimes refuses a trace whose times are to be kept, once it is clear that they cannot be.
func (f *feed) checkTimes() error {
	if !f.ended && f.taken < timesJudgedAfter {
		return nil
	}
	return f.refuseTimes()
}

// refuseTimes judges the times so far.
func (f *feed) refuseTimes() error {
	if !f.pacer.keepsTimes() {
		return nil
	}
	if _, credible := f.reader.Time(); credible {
		return nil
	}
	return f.withWarnings(fmt.Errorf("--timed cannot keep the times of %s: read as %s, they are missing, all alike, out of order or in another unit. "+
		"Mend them, give an even pace in their place with --rate 20MiB, or leave out --timed", f.name(), f.reader.Format()))
}
