package trace

import (
	"bytes"
	"iter"
	"slices"
)

// An event is a step in a request's way. The lines of other formats are all queued.
type event uint8

const (
	queued   event = iota // before any merging
	requeued              // the driver gave it back, and it will be issued again
	issued
	completed
)

// maxRequeued bounds the requests that are remembered between their R and their next D.
const maxRequeued = 1024

// An eventFilter passes each request once, by taking only the earliest of Q, D
// and C that the trace has. It goes over to an earlier one whenever that first
// shows: what it passed until then was queued before the recording began.
type eventFilter struct {
	taken    event
	requeued []Request
}

// newEventFilter starts from a trace's first entries: those of disk, if there are any.
func newEventFilter(first iter.Seq[*entry], disk []byte) eventFilter {
	ofAll, ofDisk, found := completed, completed, false
	for e := range first {
		if e.event == requeued {
			continue
		}
		ofAll = min(ofAll, e.event)
		if bytes.EqualFold(e.disk, disk) {
			ofDisk, found = min(ofDisk, e.event), true
		}
	}
	if found {
		return eventFilter{taken: ofDisk}
	}
	return eventFilter{taken: ofAll}
}

// ignores reports whether the entry is of no use, even if its line is bad.
func (f *eventFilter) ignores(e *entry) bool {
	return e.event > f.taken || e.event == requeued && f.taken != issued
}

// pass takes an entry of the disk being read, and reports whether it is a new request.
func (f *eventFilter) pass(e *entry) bool {
	if e.event == requeued {
		if len(f.requeued) == maxRequeued {
			f.requeued = slices.Delete(f.requeued, 0, 1)
		}
		f.requeued = append(f.requeued, e.Request)
		return false
	}
	f.taken = e.event
	if e.event != issued {
		return true
	}
	i := slices.Index(f.requeued, e.Request)
	if i >= 0 {
		f.requeued = slices.Delete(f.requeued, i, i+1)
	}
	return i < 0
}
