// Package diskmodel computes the time that a hard disk or an SSD would need
// for a stream of commands, and offers devices that keep no data and only
// charge such a model. All its times are modelled, none measured. Nothing here
// is safe for use from several goroutines.
package diskmodel

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	bytesPerSecond     = 200e6
	settleSeconds      = 0.0008
	fullStrokeSeconds  = 0.014
	turnSeconds        = 60.0 / 7200
	trackBytes         = bytesPerSecond * turnSeconds
	zoneCommandSeconds = 0.001

	maxCachedWrites = 128
	maxCachedBytes  = 32 << 20

	deepRuns         = 16
	deepReachSeconds = 1.0 / 550
)

// Model is the clock of a 7200 rpm disk with one head and no read-ahead.
//
// It transfers 200 MB/s. A seek over the fraction f of the disk takes
// 0.8 + 14 sqrt(f) ms and half a turn, but the head passes over a gap ahead of
// it when that is quicker. Writes gather in a cache of 128 commands or 32 MiB,
// which goes to the platters in address order when it is full or flushed.
//
// When the cached writes make 16 or more separate runs, the drive orders them
// by their angle too, and reaches each in 1/550 s at most. While a flush is
// answered the platter turns on, so the next transfer waits a whole turn if it
// is within a track of the head.
//
// Commands given to a nil Model cost nothing.
type Model struct {
	capacityBytes float64
	seconds       float64
	head          int64
	cached        []span
	cachedBytes   int64
	flushed       bool // nothing was transferred since the last flush
	timed         bool
	hostClock
}

type span struct{ start, end int64 }

// New returns the model of an idle disk of the given size.
func New(capacityBytes int64) *Model {
	return &Model{capacityBytes: float64(capacityBytes), cached: make([]span, 0, maxCachedWrites)}
}

// Seconds is the time that the disk has worked. Writes that are still in the drive's cache
// have cost nothing yet, so end a run with Settle.
func (m *Model) Seconds() float64 {
	if m == nil {
		return 0
	}
	return m.seconds
}

// Reset returns the model to the state that New gave it.
func (m *Model) Reset() {
	*m = Model{capacityBytes: m.capacityBytes, cached: m.cached[:0], timed: m.timed}
}

// Read charges a read. It is free if it lies wholly inside one cached write.
func (m *Model) Read(offset, length int64) {
	if m == nil {
		return
	}
	end := offset + length
	for _, w := range m.cached {
		// One sign test for both bounds: either alone is unpredictable.
		if (offset-w.start)|(w.end-end) >= 0 {
			return
		}
	}
	m.transfer(offset, end, math.Inf(1))
	m.awaitHead()
	m.quietAt = m.now + writeBackAfter
}

// Write puts a write in the drive's cache, and writes the cache back if it is full.
func (m *Model) Write(offset, length int64) {
	if m == nil {
		return
	}
	if m.timed {
		m.admit(span{offset, offset + length})
		return
	}
	m.cached = append(m.cached, span{offset, offset + length})
	m.cachedBytes += length
	if m.cacheFull() {
		m.Settle()
	}
}

func (m *Model) cacheFull() bool {
	return len(m.cached) >= maxCachedWrites || m.cachedBytes >= maxCachedBytes
}

// Flush charges a flush command: the writes in the drive's cache, and the turn
// of the platter that the next transfer may have to wait for.
func (m *Model) Flush() {
	if m == nil {
		return
	}
	m.Settle()
	m.flushed = true
}

// Settle charges the writes in the drive's cache, as when the drive writes
// them back unasked. Overlapping bytes count once.
func (m *Model) Settle() {
	if m == nil {
		return
	}
	runs := join(m.cached)
	for _, run := range runs {
		m.transfer(run.start, run.end, maxReachAmong(len(runs)))
	}
	m.cached, m.cachedBytes = m.cached[:0], 0
	m.awaitHead()
}

// maxReachAmong is the most seconds that the head needs to reach one of so many cached runs.
func maxReachAmong(runs int) float64 {
	if runs >= deepRuns {
		return deepReachSeconds
	}
	return math.Inf(1)
}

// join sorts spans, and joins those that touch or overlap, in place.
func join(spans []span) []span {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	runs := spans[:0]
	for _, s := range spans {
		if last := len(runs) - 1; last >= 0 && s.start <= runs[last].end {
			runs[last].end = max(runs[last].end, s.end)
		} else {
			runs = append(runs, s)
		}
	}
	return runs
}

// ZoneCommand charges the reset or finish of a zone.
func (m *Model) ZoneCommand() {
	if m != nil {
		m.charge(zoneCommandSeconds)
		m.awaitHead()
	}
}

// charge gives the head work, after what it has begun.
func (m *Model) charge(seconds float64) {
	m.seconds += seconds
	m.freeAt = max(m.freeAt, m.now) + time.Duration(seconds*float64(time.Second))
}

func (m *Model) transfer(start, end int64, maxReachSeconds float64) {
	gap := float64(start - m.head)
	// The conversion forbids a fused multiply-add, so that every CPU gets the same bits.
	travel := float64(fullStrokeSeconds * math.Sqrt(math.Abs(gap)/m.capacityBytes))
	reach := min(settleSeconds+travel+turnSeconds/2, maxReachSeconds)
	if gap >= 0 {
		reach = min(reach, gap/bytesPerSecond)
	}
	if m.flushed && math.Abs(gap) < trackBytes {
		reach = turnSeconds
	}
	m.charge(reach + float64(end-start)/bytesPerSecond)
	m.head, m.flushed = end, false
}
