package diskmodel

import (
	"cmp"
	"slices"
	"time"
)

// writeBackAfter is how long after a read the drive starts on its cache.
const writeBackAfter = 2 * time.Millisecond

// hostClock is the time as the host sees it, with the gaps between commands.
type hostClock struct {
	now time.Duration
	// freeAt is when the head ends what it has begun. Only a write-back goes on past now.
	freeAt time.Duration
	// quietAt is the earliest time for a write-back that nobody waits for.
	quietAt time.Duration
}

func (c *hostClock) awaitHead() { c.now = max(c.now, c.freeAt) }

// NewTimed returns the model of an idle disk whose host leaves gaps, with WaitUntil.
//
// It writes its cache back a command at a time, in address order from the head on: in
// the gaps, once no read has come for 2 ms, and when a write finds the cache full.
// A read waits for the write in progress, and no other.
func NewTimed(capacityBytes int64) *Model {
	m := New(capacityBytes)
	m.timed = true
	return m
}

// Now is when the last command was answered, or the last gap ended.
func (m *Model) Now() time.Duration { return m.now }

// WaitUntil leaves the disk without a command until the given time, if that is still to come.
func (m *Model) WaitUntil(end time.Duration) {
	for len(m.cached) > 0 {
		start := max(m.now, m.freeAt, m.quietAt)
		if start >= end {
			break
		}
		m.now = start
		m.writeBack()
	}
	m.now = max(m.now, end)
}

// admit waits for space in the cache, and keeps the cache in address order.
func (m *Model) admit(w span) {
	for m.cacheFull() {
		m.writeBack()
		m.awaitHead()
	}
	m.cached = slices.Insert(m.cached, m.firstFrom(w.start), w)
	m.cachedBytes += w.end - w.start
}

// firstFrom is the index of the first cached write that starts at offset or after it.
func (m *Model) firstFrom(offset int64) int {
	i, _ := slices.BinarySearchFunc(m.cached, offset, func(w span, offset int64) int { return cmp.Compare(w.start, offset) })
	return i
}

// writeBack starts the next cached write.
func (m *Model) writeBack() {
	runs, end := 0, int64(-1)
	for _, w := range m.cached {
		if w.start > end {
			runs++
		}
		end = max(end, w.end)
	}
	i := m.firstFrom(m.head) % len(m.cached)
	w := m.cached[i]
	m.cached = slices.Delete(m.cached, i, i+1)
	m.cachedBytes -= w.end - w.start
	m.transfer(w.start, w.end, maxReachAmong(runs))
}
