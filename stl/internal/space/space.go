// Package space keeps account of the zones and the cache: how much of each unit
// is live, and which units may be written. It does no I/O.
package space

import (
	"iter"

	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/internal/ondisk"
)

// State is where a unit is in its life: Free, Open, Closed, Pending, and Free again.
type State uint8

// The states of a unit.
const (
	// Unused units are never handed out, though the map may still point into them.
	Unused State = iota
	Free
	Open
	Closed
	// Pending units hold nothing, by a change that is not yet durable.
	Pending
)

type unit struct {
	live    int32
	state   State
	retired bool
	// evict marks a segment whose data must leave the cache.
	evict bool
	// written and died are the clock at the last append, and at the last death of a block.
	written, died int64
	// born is the mean clock at which clients wrote its data.
	born int64
	// closed is the count of closings at its last one.
	closed int64
}

// Pool counts the zones, or the segments, that are handed out.
type Pool struct {
	// Size leaves out the retired ones.
	Size, Free, Pending, Retired int
	Live                         int64 // blocks
	free                         bitmap.Bitmap
}

// Spare counts the units that are free, or will be after a commit.
func (p *Pool) Spare() int { return p.Free + p.Pending }

// Space is the account. Units are numbered as ondisk.Units has them.
type Space struct {
	// Zones include the overflow area.
	Zones, Segments Pool

	layout  *ondisk.Units
	packed  bool
	units   []unit
	pending []int
	waiting []int // of the overflow area, until the segments under them are empty
	// evicting counts the blocks that must leave the cache. It is as of the last Settle in evictingDurably.
	evicting, evictingDurably int64
	clock                     int64 // blocks that clients have written
	closings                  int64
	lifetimes                 lifetimes
	// moving is the unit that data is being copied from, or nil.
	moving *unit
}

// New returns an account in which every unit is Unused. Count the map in with Add, and then call Offer.
func New(layout *ondisk.Units, packed bool) *Space {
	s := &Space{layout: layout, packed: packed, units: make([]unit, layout.Count())}
	s.Zones.free, s.Segments.free = bitmap.New(layout.Count()), bitmap.New(layout.Count())
	return s
}

func (s *Space) pool(number int) *Pool {
	if s.layout.IsSegment(number) {
		return &s.Segments
	}
	return &s.Zones
}

// Offer lets a unit be handed out, once it is empty. Rank orders the data that it has, oldest first, and is below zero.
func (s *Space) Offer(number int, rank int64) {
	u := &s.units[number]
	s.pool(number).Size++
	u.state, u.written, u.died, u.born = Closed, rank, rank, rank
	switch {
	case u.live > 0:
	case s.covered(number):
		u.state, s.waiting = Unused, append(s.waiting, number)
	default:
		s.release(number)
	}
}

// covered reports whether a unit of the overflow area has cached data in its slots.
func (s *Space) covered(number int) bool {
	if s.layout.IsZone(number) || s.layout.IsSegment(number) {
		return false
	}
	first, _ := s.layout.Of(extent.Place(s.layout.Slot(number)))
	last, _ := s.layout.Of(extent.Place(s.layout.Slot(number) + int(s.layout.Sectors(number)) - 1))
	for segment := first; segment <= last; segment++ {
		if s.units[segment].live > 0 {
			return true
		}
	}
	return false
}

func (s *Space) release(number int) {
	p := s.pool(number)
	s.units[number].state = Free
	p.free.Add(number)
	p.Free++
}

// State returns a unit's state.
func (s *Space) State(number int) State { return s.units[number].state }

// Live counts the blocks of a unit that the map points to.
func (s *Space) Live(number int) int32 { return s.units[number].live }

// Retired reports whether a unit has gone bad.
func (s *Space) Retired(number int) bool { return s.units[number].retired }

// Capacity is how many blocks a unit takes when it is written anew.
func (s *Space) Capacity(number int) int32 { return s.layout.Capacity(number, s.packed) }

// Tick advances the clock by the blocks that a client wrote.
func (s *Space) Tick(blocks int32) {
	s.clock += int64(blocks)
	s.sample()
}

// Move runs changes that copy data out of a unit. That data keeps its age, and does not count as having died.
func (s *Space) Move(from int, changes func()) {
	s.moving = &s.units[from]
	defer func() { s.moving = nil }()
	changes()
}

func (s *Space) count(number int, blocks int32) *unit {
	u := &s.units[number]
	u.live += blocks
	s.pool(number).Live += int64(blocks)
	if u.evict {
		s.evicting += int64(blocks)
	}
	return u
}

// Add counts in an extent that has entered the map.
func (s *Space) Add(e extent.Extent) {
	s.layout.Parts(e, func(part extent.Extent, number int) {
		u, born := s.count(number, part.Count), s.clock
		if s.moving != nil {
			born = s.moving.born
		}
		u.written, u.born = s.clock, u.born+int64(float64(born-u.born)*float64(part.Count)/float64(u.live))
	})
}

// Remove counts out an extent that has left the map.
func (s *Space) Remove(e extent.Extent) {
	s.layout.Parts(e, func(part extent.Extent, number int) {
		u := s.count(number, -part.Count)
		if u.died = s.clock; s.moving == nil && !s.layout.IsSegment(number) {
			s.lifetimes.deaths[s.ageClass(u)] += float64(part.Count)
		}
		s.pendIfEmpty(number)
	})
}

func (s *Space) pendIfEmpty(number int) {
	if u := &s.units[number]; u.live == 0 && u.state == Closed {
		u.state, s.pending = Pending, append(s.pending, number)
		s.pool(number).Pending++
	}
}

// Take opens the first free unit of a pool from number near on, round the disk. There must be one.
// It passes over those that are being read, if it has others.
func (s *Space) Take(p *Pool, near int, pinned func(number int) bool) (number int) {
	for range p.Free {
		if number = p.free.NextSet(near, len(s.units)); number == len(s.units) {
			number = p.free.NextSet(0, len(s.units))
		}
		if near = number + 1; !pinned(number) {
			break
		}
	}
	p.free.Remove(number)
	p.Free--
	s.units[number].state = Open
	return number
}

// Reopen goes on with a closed unit that is not full.
func (s *Space) Reopen(number int) { s.units[number].state = Open }

// Close says that an open unit takes no more.
func (s *Space) Close(number int) {
	s.closings++
	s.units[number].state, s.units[number].closed = Closed, s.closings
	s.pendIfEmpty(number)
}

// Retire keeps a unit that is not Pending from ever being handed out again. A zone's data stays; a segment's must leave.
func (s *Space) Retire(number int) {
	u, p := &s.units[number], s.pool(number)
	if u.retired {
		return
	}
	if u.state == Free {
		p.free.Remove(number)
		p.Free--
	}
	if u.state != Unused {
		p.Size--
	}
	u.state, u.retired = Unused, true
	p.Retired++
	if s.layout.IsSegment(number) {
		s.Evict(number)
	}
}

// Evict says that the data of an Unused segment must leave the cache.
func (s *Space) Evict(number int) {
	if u := &s.units[number]; !u.evict && u.live > 0 {
		u.evict = true
		s.evicting += int64(u.live)
		s.evictingDurably = s.evicting
	}
}

// Evicting reports whether data must leave the cache, or has left by a change that is not yet durable.
func (s *Space) Evicting() bool { return s.evictingDurably > 0 }

// MustLeave yields the segments whose data must leave the cache.
func (s *Space) MustLeave() iter.Seq[int] {
	return func(yield func(int) bool) {
		for number := s.layout.FirstSegment(); number < len(s.units) && s.evicting > 0; number++ {
			if u := &s.units[number]; u.evict && u.live > 0 && !yield(number) {
				return
			}
		}
	}
}

// Unsettled reports whether Settle has anything to do.
func (s *Space) Unsettled() bool { return len(s.pending) > 0 || s.evicting != s.evictingDurably }

// Settle frees the pending units. No durable record may refer to them any more.
func (s *Space) Settle() {
	for _, number := range s.pending {
		s.pool(number).Pending--
		s.release(number)
	}
	s.pending = s.pending[:0]
	if s.evicting == 0 && s.evictingDurably > 0 {
		for number := range s.units {
			s.units[number].evict = false
		}
	}
	s.evictingDurably = s.evicting
	waiting := s.waiting[:0]
	for _, number := range s.waiting {
		if s.covered(number) {
			waiting = append(waiting, number)
		} else {
			s.release(number)
		}
	}
	s.waiting = waiting
}

// FreeZones yields the free zones from number first on.
func (s *Space) FreeZones(first int) iter.Seq[int] {
	return func(yield func(int) bool) {
		end := s.layout.Zones
		for number := s.Zones.free.NextSet(first, end); number < end && yield(number); {
			number = s.Zones.free.NextSet(number+1, end)
		}
	}
}

// Candidate is a closed unit, as the cleaner weighs it. Times are in blocks that clients have written.
type Candidate struct {
	Live, Capacity int32
	// Age is the time since it was last written, and Quiet since one of its blocks last died.
	Age, Quiet int64
	// Order is higher for a unit that was closed earlier.
	Order int64
	// Risk is that of Space.Risk.
	Risk float64
}

// Candidate describes a unit, if it is closed.
func (s *Space) Candidate(number int) (c Candidate, closed bool) {
	u := &s.units[number]
	if u.state != Closed {
		return c, false
	}
	return Candidate{u.live, s.Capacity(number), s.clock - u.written, s.clock - max(u.died, u.written), s.closings - u.closed, s.Risk(number)}, true
}
