package schedule

import "time"

// gate shares the disk between readers and cleaning that is behind, by time. A drive shares it by
// commands: each read would cost cleaning two seeks, and beside sixteen readers it would get one command in seventeen.
//
// The gate shuts, and new reads wait. Those in flight end, and cleaning has the disk. Then it opens, and
// cleaning waits for as long as reads keep coming, up to a limit. It opens early once neither cleaning nor the writers use the disk.
type gate struct {
	// The gate was open from opened. It is shut from shutAt until shutUntil.
	opened, shutAt, shutUntil time.Duration
	draining                  bool // reads that came before it shut are still in flight
	waited                    bool // a read has been held since it shut
	working                   int
	workEnded                 time.Duration
}

// shut shuts the gate if the readers have had their time, and returns how long cleaning must wait for them.
func (s *Scheduler) shut(class Class, now time.Duration) time.Duration {
	t := s.tuning
	reading := s.inFlight[Read] > 0
	if now >= s.shutUntil {
		if s.shutUntil > s.opened {
			s.opened = now
		}
		lately := s.waited && now < s.opened+t.LightGrace || now < s.ended[Read]+t.LightGrace
		if (reading || lately) && now < s.opened+t.OpenTime {
			return t.LightGrace
		}
		s.shutAt, s.shutUntil, s.draining, s.waited = now, now+t.MaxShutTime, true, false
	}
	if s.draining && reading && now < s.shutAt+t.MaxShutTime-t.ShutTime {
		return t.LightGrace
	}
	if s.draining {
		share := t.ShutTime
		if class == Owed && s.waited {
			share = min(max(share, time.Duration(t.ShutShare*float64(now-s.shutAt))), t.MaxShutTime)
		}
		s.draining, s.shutUntil, s.workEnded = false, now+share, now
		s.sliceEnd[Due] = s.shutUntil
	}
	return 0
}

// ReadDelay is how long a client's read should wait before it asks again.
func (s *Scheduler) ReadDelay() time.Duration {
	if s == nil {
		return 0
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	grace := s.tuning.LightGrace
	if now >= s.shutUntil {
		return 0
	}
	// Writers that are paying have the disk between two payments too.
	busy := s.working > 0 || s.inFlight[Write] > 0 || s.draining && s.inFlight[Read] > 0
	if !busy && now >= max(s.workEnded, s.writtenBy, s.ended[Read])+2*grace {
		s.shutUntil = now
		return 0
	}
	s.waited = true
	return min(s.shutUntil-now, grace)
}
