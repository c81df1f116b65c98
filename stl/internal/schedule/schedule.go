// Package schedule decides who gets the disk next. Reads and flushes come first, then
// clients' writes, then the cleaning that they owe. All else takes the gaps that are
// left, a command at a time. It does no I/O and never sleeps: it says how long to wait.
package schedule

import (
	"sync"
	"time"

	"stld/stl/internal/tuning"
)

// Request is a kind of client's request.
type Request int

// The kinds. A trim counts as a write of no blocks.
const (
	Read Request = iota
	Flush
	Write
	kinds
)

// Class is how much a piece of work matters.
type Class int

// The classes.
const (
	// Owed is cleaning that a writer is waiting for.
	Owed Class = iota
	// Due is cleaning above a watermark. It gives way to reads and flushes, but not for ever.
	Due
	// Scrub takes the gaps, and a little time if there are none.
	Scrub
	// Ahead takes only the gaps.
	Ahead
	classes
)

// Scheduler may be used from many goroutines. A nil one lets everything go at once.
type Scheduler struct {
	clock  func() time.Time
	epoch  time.Time
	tuning *tuning.Schedule

	mu sync.Mutex
	// Times count from epoch.
	inFlight [kinds]int
	ended    [kinds]time.Duration
	// busySince is when the clients last began after a pause, and gapShare how much of the recent time was in pauses worth using.
	busySince time.Duration
	gapShare  float64
	// served is when each class last had the disk, and sliceEnd until when it may have it whatever clients do.
	served, sliceEnd [classes]time.Duration
	gate
	bursts
	drive
}

// New returns a scheduler that has seen no request.
func New(clock func() time.Time, t *tuning.Schedule) *Scheduler {
	s := &Scheduler{clock: clock, epoch: clock(), tuning: t, drive: drive{slowness: 1}}
	s.ended[Flush] = -t.FlushMemory
	return s
}

// Now is the scheduler's time.
func (s *Scheduler) Now() time.Duration {
	if s == nil {
		return 0
	}
	return s.clock().Sub(s.epoch)
}

// quietSince is when the last request of the kinds below some ended. It is false while one is in flight.
func (s *Scheduler) quietSince(below Request) (since time.Duration, quiet bool) {
	for kind := range below {
		if s.inFlight[kind] > 0 {
			return 0, false
		}
		since = max(since, s.ended[kind])
	}
	return since, true
}

// Begin notes that a request has come, which writes some blocks.
func (s *Scheduler) Begin(kind Request, blocks int) {
	if s == nil {
		return
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if since, quiet := s.quietSince(kinds); quiet && now > s.busySince {
		cycle, useful := (now - s.busySince).Seconds(), 0.0
		if now-since >= s.tuning.UsefulGap {
			useful = (now - since).Seconds()
		}
		s.gapShare += (useful - s.gapShare*cycle) / (cycle + s.tuning.LoadMemory.Seconds())
		s.busySince = now
	}
	if kind == Write {
		if s.inFlight[Write] == 0 {
			s.paused(now-s.ended[Write], s.tuning)
		}
		s.wrote(blocks, s.tuning)
	}
	s.inFlight[kind]++
}

// End notes that a request has been answered.
func (s *Scheduler) End(kind Request) {
	if s == nil {
		return
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inFlight[kind]--
	s.ended[kind] = now
}

// Flushing reports whether clients have flushed lately, and so will soon wait for all that has been written.
func (s *Scheduler) Flushing() bool {
	if s == nil {
		return false
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.flushing(now)
}

func (s *Scheduler) flushing(now time.Duration) bool {
	return s.inFlight[Flush] > 0 || now-s.ended[Flush] < s.tuning.FlushMemory
}

// Unwritten is for how long no client has written.
func (s *Scheduler) Unwritten() time.Duration {
	if s == nil {
		return 0
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inFlight[Write] > 0 {
		return 0
	}
	return now - s.ended[Write]
}

// Grant is the answer to one who asks for the disk.
type Grant struct {
	// Pause, if not 0, is when to ask again. Otherwise the work may start, and Release must follow it.
	Pause time.Duration
	// FlushFirst says that the drive's cache must be emptied before the work reads.
	FlushFirst bool
}

// Acquire asks for the disk, for a piece of work that reads or else writes.
func (s *Scheduler) Acquire(class Class, reads bool) Grant {
	if s == nil {
		return Grant{}
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.tuning
	wait := s.untilGap(class, now)
	patience := [classes]time.Duration{Due: t.DuePatience, Scrub: t.ScrubPatience}[class]
	if wait > 0 && patience > 0 && now-s.served[class] >= patience {
		s.sliceEnd[class] = now + t.Slice
	}
	starved := now < s.sliceEnd[class]
	if starved {
		wait, s.served[class] = 0, now
	}
	if s.spins() && (class == Owed || class == Due && starved && s.inFlight[Read] >= t.Crowd) {
		if wait = s.shut(class, now); wait > 0 && class == Due {
			s.sliceEnd[class] = now + t.Slice
		}
	}
	paced := s.spins() && (class == Ahead || s.flushing(now))
	if wait == 0 && paced && s.reading == 0 {
		wait = s.untilWritten(now)
	}
	if wait > 0 {
		return Grant{Pause: wait}
	}
	s.served[class] = now
	s.working++
	return Grant{FlushFirst: paced && reads && s.unflushed}
}

// untilGap is how long a class should still leave the disk to the clients, at least.
func (s *Scheduler) untilGap(class Class, now time.Duration) time.Duration {
	t := s.tuning
	yieldsTo, grace := kinds, t.LightGrace
	switch {
	case class == Owed:
		return 0
	case class == Due:
		yieldsTo = Write
	case s.gapShare < t.LightShare: // the pause of a busy client is no gap
		grace = t.BusyGrace
	}
	since, quiet := s.quietSince(yieldsTo)
	if !quiet {
		return grace
	}
	return max(0, since+grace-now)
}

// Release ends a piece of work. If there turned out to be none, no read is held for it.
func (s *Scheduler) Release(class Class, worked bool) {
	if s == nil {
		return
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.working--
	s.workEnded = now
	if class <= Due && !worked {
		s.shutUntil = min(s.shutUntil, now)
	}
}
