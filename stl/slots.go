package stl

import (
	"stld/internal/bitmap"
	"stld/metadata"
	"stld/recovery"
)

// groupSlots is the unit in which slots in limbo are found again.
const groupSlots = 1024

// slots knows which cache slots may be written.
type slots struct {
	busy    bitmap.Bitmap // in the map, or in limbo
	limbo   bitmap.Bitmap // freed by a change that is not yet durable
	groups  bitmap.Bitmap // those with a slot in limbo
	count   int
	waiting int // slots in limbo
}

func newSlots(layout *recovery.Layout) *slots {
	n := layout.ConventionalSlots + layout.DeviceSlots
	return &slots{busy: bitmap.New(n), limbo: bitmap.New(n), groups: bitmap.New(n/groupSlots + 1), count: n}
}

func slotsOf(e metadata.Extent) (from, to int) { return int(e.Place), int(e.Place) + int(e.Count) }

func (s *slots) take(e metadata.Extent) { s.busy.AddRange(slotsOf(e)) }

func (s *slots) free(e metadata.Extent) {
	from, to := slotsOf(e)
	s.limbo.AddRange(from, to)
	s.groups.AddRange(from/groupSlots, (to-1)/groupSlots+1)
	s.waiting += to - from
}

func anySet(b bitmap.Bitmap, e metadata.Extent) bool {
	from, to := slotsOf(e)
	return b.NextSet(from, to) < to
}

// settle ends limbo.
func (s *slots) settle() {
	const words = groupSlots / 64
	groups := s.count/groupSlots + 1
	for g := s.groups.NextSet(0, groups); g < groups; g = s.groups.NextSet(g, groups) {
		for i := g * words; i < min((g+1)*words, len(s.busy)); i++ {
			s.busy[i], s.limbo[i] = s.busy[i]&^s.limbo[i], 0
		}
		s.groups.Remove(g)
	}
	s.waiting = 0
}
