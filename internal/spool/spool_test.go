package spool

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// output waits for gate, if it has one, and is full at room bytes.
type output struct {
	bytes.Buffer
	gate chan struct{}
	room int
}

func (o *output) Write(p []byte) (int, error) {
	if o.gate != nil {
		<-o.gate
	}
	n, _ := o.Buffer.Write(p[:min(len(p), o.room-o.Len())])
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func put(w *Writer, lines string) { _, _ = w.Write([]byte(lines)) }

func TestAStalledOutputCostsLinesAndOneWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lineBytes, kept, lost = 16, 1 + queueBytes/16, 100
		out := &output{gate: make(chan struct{}), room: 2 * queueBytes}
		var gap int64
		w := New(out, Options{Resumed: func(lines int64) { gap += lines }})
		var want strings.Builder
		began := time.Now()
		for n := range kept + lost {
			line := fmt.Sprintf("%0*d\n", lineBytes-1, n)
			put(w, line)
			if n == 0 {
				synctest.Wait()
			}
			if n < kept {
				want.WriteString(line)
			}
		}
		w.Flush()
		w.Flush()
		if s := w.State(); s != (State{lost, ErrStalled}) || time.Since(began) != patience {
			t.Errorf("%+v after %v", s, time.Since(began))
		}
		close(out.gate)
		synctest.Wait()
		if s := w.State(); s != (State{DroppedLines: lost}) || gap != lost || out.String() != want.String() {
			t.Errorf("%+v, a gap of %d and %d bytes", s, gap, out.Len())
		}
		put(w, "again\n")
		w.Flush()
		if !strings.HasSuffix(out.String(), "\nagain\n") {
			t.Error("Flush does not wait for an output that has caught up")
		}
	})
}

func TestAFullOutputKeepsLinesWhole(t *testing.T) {
	out := &output{room: len("one\ntw")}
	w := New(out, Options{BatchBytes: 100})
	for _, lines := range []string{"one\ntwo\nthree\n", "four\n", ""} {
		put(w, lines)
		w.Flush()
	}
	if s := w.State(); s.DroppedLines != 2 || !errors.Is(s.Trouble, syscall.ENOSPC) {
		t.Errorf("%+v", s)
	}
	out.room = 100
	put(w, "five\n")
	w.Flush()
	if s := w.State(); s != (State{DroppedLines: 2}) || out.String() != "one\ntwo\nfive\n" {
		t.Errorf("%+v, %q", s, out)
	}
}
