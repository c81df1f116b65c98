package space

import (
	"stld/internal/bitmap"
	"stld/internal/extent"
)

// groupSlots is the unit in which pending slots are found again.
const groupSlots = 1024

// Slots knows which cache slots may be written, for a policy that places single blocks.
type Slots struct {
	// Busy has those that are in the map, pending or retired.
	Busy    bitmap.Bitmap
	pending bitmap.Bitmap // freed by a change that is not yet durable
	groups  bitmap.Bitmap // those with a pending slot
	count   int
	waiting int
}

// NewSlots returns n free slots.
func NewSlots(n int) *Slots {
	return &Slots{Busy: bitmap.New(n), pending: bitmap.New(n), groups: bitmap.New(n/groupSlots + 1), count: n}
}

func slotsOf(e extent.Extent) (from, to int) { return int(e.Place), int(e.EndPlace()) }

func anySet(b bitmap.Bitmap, e extent.Extent) bool {
	from, to := slotsOf(e)
	return b.NextSet(from, to) < to
}

// AnyBusy reports whether one of e's slots is busy.
func (s *Slots) AnyBusy(e extent.Extent) bool { return anySet(s.Busy, e) }

// AnyPending reports whether one of e's slots waits for a commit.
func (s *Slots) AnyPending(e extent.Extent) bool { return anySet(s.pending, e) }

// Pending counts the slots that wait for a commit.
func (s *Slots) Pending() int { return s.waiting }

// Take makes e's slots busy.
func (s *Slots) Take(e extent.Extent) { s.Busy.AddRange(slotsOf(e)) }

// Free makes e's slots pending.
func (s *Slots) Free(e extent.Extent) {
	from, to := slotsOf(e)
	s.pending.AddRange(from, to)
	s.groups.AddRange(from/groupSlots, (to-1)/groupSlots+1)
	s.waiting += to - from
}

// Settle frees the pending slots. No durable record may refer to them any more.
func (s *Slots) Settle() {
	const words = groupSlots / 64
	groups := s.count/groupSlots + 1
	for g := s.groups.NextSet(0, groups); g < groups; g = s.groups.NextSet(g, groups) {
		for i := g * words; i < min((g+1)*words, len(s.Busy)); i++ {
			s.Busy[i], s.pending[i] = s.Busy[i]&^s.pending[i], 0
		}
		s.groups.Remove(g)
	}
	s.waiting = 0
}
