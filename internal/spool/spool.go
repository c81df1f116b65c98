// Package spool stands between those who write lines and an output that may
// stall or fail. It drops lines, and counts them, rather than make anyone wait.
package spool

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"time"
)

const (
	// queueBytes of lines may wait, beside as many that are being written.
	queueBytes = 512 << 10
	// patience is the longest that Flush waits.
	patience = time.Second
)

// ErrStalled is the trouble of an output that does not keep up.
var ErrStalled = errors.New("it has stalled")

// Options are a Writer's settings.
type Options struct {
	// BatchBytes of lines are gathered for one write, unless a Flush comes first.
	BatchBytes int
	// Resumed, if set, is told how many lines a gap has lost, once the output has caught up. It may write.
	Resumed func(droppedLines int64)
}

// State is how a Writer's output fares.
type State struct {
	DroppedLines int64
	// Trouble is why lines are being lost or held up. It is nil again once the output has caught up.
	Trouble error
}

// Writer passes whole lines on in order, from a goroutine that exists only while there is work.
type Writer struct {
	options Options

	mu       sync.Mutex
	queue    []byte
	taken    chan struct{} // closed when the output is done with what is now in queue; nil if nobody waits
	writing  bool
	behind   bool // a Flush has given up, and the output has not caught up since
	state    State
	reported int64 // of state.DroppedLines, to Resumed

	// The goroutine's own.
	out   io.Writer
	batch []byte
	torn  []byte // the rest of a line that a failed write has begun
}

// New returns a Writer to out.
func New(out io.Writer, options Options) *Writer { return &Writer{out: out, options: options} }

// Write queues whole lines, or drops them. It never waits for the output, and never fails.
func (w *Writer) Write(lines []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.queue)+len(lines) > queueBytes {
		w.state = State{w.state.DroppedLines + countLines(lines), ErrStalled}
	} else {
		w.queue = append(w.queue, lines...)
	}
	if w.due() {
		w.start()
	}
	return len(lines), nil
}

// Flush waits for the lines so far. An output that has let one Flush down is not waited for until it has caught up.
func (w *Writer) Flush() {
	w.mu.Lock()
	if w.taken == nil {
		w.taken = make(chan struct{})
	}
	taken, behind := w.taken, w.behind
	w.start()
	w.mu.Unlock()
	if behind {
		return
	}
	select {
	case <-taken:
	case <-time.After(patience):
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.writing {
			w.behind, w.state.Trouble = true, ErrStalled
		}
	}
}

// State never waits for the output. A nil Writer has lost nothing.
func (w *Writer) State() State {
	if w == nil {
		return State{}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.state
}

func (w *Writer) due() bool { return w.taken != nil || len(w.queue) > w.options.BatchBytes }

func (w *Writer) start() {
	if !w.writing {
		w.writing = true
		go w.run()
	}
}

func (w *Writer) run() {
	if gap := w.drain(); gap > 0 && w.options.Resumed != nil {
		w.options.Resumed(gap)
	}
}

// drain writes until nothing is due. If the output works, it returns the lines that were dropped since it last did.
func (w *Writer) drain() (gap int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	var failure error
	if !errors.Is(w.state.Trouble, ErrStalled) {
		failure = w.state.Trouble // only a write can tell that it is over
	}
	for w.due() {
		taken := w.taken
		w.batch, w.queue, w.taken = w.queue, w.batch[:0], nil
		if len(w.batch) > 0 {
			w.mu.Unlock()
			dropped, err := w.write(w.batch)
			w.mu.Lock()
			w.state.DroppedLines += dropped
			if failure = err; failure != nil {
				w.state.Trouble = failure
			}
		}
		if taken != nil {
			close(taken)
		}
	}
	w.writing, w.behind, w.state.Trouble = false, false, failure
	if failure == nil {
		gap, w.reported = w.state.DroppedLines-w.reported, w.state.DroppedLines
	}
	return gap
}

// write finishes a torn line first, so that no two lines are run together.
func (w *Writer) write(lines []byte) (dropped int64, err error) {
	if len(w.torn) > 0 {
		n, err := w.out.Write(w.torn)
		if w.torn = w.torn[n:]; err != nil {
			return countLines(lines), err
		}
	}
	n, err := w.out.Write(lines)
	rest := lines[n:]
	if n > 0 && lines[n-1] != '\n' {
		w.torn = bytes.Clone(rest[:bytes.IndexByte(rest, '\n')+1])
	}
	return countLines(rest[len(w.torn):]), err
}

func countLines(lines []byte) int64 { return int64(bytes.Count(lines, []byte{'\n'})) }
