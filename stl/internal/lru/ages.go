package lru

import (
	"bytes"
	"iter"

	"stld/internal/extent"
)

// Class is one of the two lists of an Ages: 0 or 1.
type Class uint8

const (
	stamps = 128
	// Stamp 0 is that of a slot in no list.
	demotedStamp, firstStamp = 1, 2
	// Steps is how many stamps the blocks of a full cache are given.
	Steps = 64
	// renumberShare of the members may share a stamp after a renumbering, which so leaves at most 97 in use.
	renumberShare = 48
)

// Ages stands in for two LRU lists of cache slots, in a byte a slot: the list, and a stamp
// that rises with the time of the last use. Slots of one stamp are in no order.
// It does not know the block of a slot, so it finds old blocks by a sweep of the map.
type Ages struct {
	// Step is how many slots get one stamp. At 1, up to 95 members are in exact order.
	Step int

	extents *extent.Map
	first   int    // slot
	codes   []byte // class*stamps + stamp
	counts  [2][stamps]int
	lengths [2]int
	now     byte
	// epoch counts the stamps ever given, and began has the epoch at which each stamp in use was.
	epoch int64
	began [stamps]int64

	blockCursor extent.Block
	slotCursor  int
}

// NewAges returns empty lists for some slots from first on.
func NewAges(extents *extent.Map, first, slots int) *Ages {
	return &Ages{Step: max(1, slots/Steps), extents: extents, first: first, codes: make([]byte, slots), now: firstStamp}
}

// Len is the number of slots in a list.
func (a *Ages) Len(class Class) int { return a.lengths[class] }

func (a *Ages) code(slot int) byte {
	if i := slot - a.first; i >= 0 && i < len(a.codes) {
		return a.codes[i]
	}
	return 0
}

// Has reports whether a slot is in either list.
func (a *Ages) Has(slot int) bool { return a.code(slot) != 0 }

// In reports whether a slot is in one list.
func (a *Ages) In(class Class, slot int) bool {
	code := a.code(slot)
	return code != 0 && Class(code/stamps) == class
}

// Run counts the first blocks of e that are alike in being members or not.
func (a *Ages) Run(e extent.Extent) (count int32, members bool) {
	if !e.Place.Cached() {
		return e.Count, false
	}
	count, members = 1, a.Has(int(e.Place))
	for count < e.Count && a.Has(int(e.Place)+int(count)) == members {
		count++
	}
	return count, members
}

// Remove takes a slot out, if it is a member.
func (a *Ages) Remove(slot int) {
	if code := a.code(slot); code != 0 {
		a.counts[code/stamps][code%stamps]--
		a.lengths[code/stamps]--
		a.codes[slot-a.first] = 0
	}
}

func (a *Ages) put(class Class, slot int, stamp byte) {
	a.Remove(slot)
	a.counts[class][stamp]++
	a.lengths[class]++
	a.codes[slot-a.first] = byte(class)*stamps + stamp
}

// Touch makes a slot the newest of a list.
func (a *Ages) Touch(class Class, slot int) {
	a.put(class, slot, a.now)
	if a.counts[0][a.now]+a.counts[1][a.now] < a.Step {
		return
	}
	if a.now == stamps-1 {
		a.renumber()
	}
	a.now++
	a.epoch++
	a.began[a.now] = a.epoch
}

// Demote makes a slot older than all that were touched.
func (a *Ages) Demote(class Class, slot int) { a.put(class, slot, demotedStamp) }

// Move puts a member in a list, and keeps its age.
func (a *Ages) Move(class Class, slot int) { a.put(class, slot, a.code(slot)%stamps) }

// renumber frees stamps by joining neighbours that have few members. It keeps the order.
func (a *Ages) renumber() {
	var renamed [2 * stamps]byte
	old, limit := a.counts, (a.lengths[0]+a.lengths[1])/renumberShare
	to, members := byte(demotedStamp), 0
	a.counts = [2][stamps]int{}
	for stamp := demotedStamp; stamp < stamps; stamp++ {
		n := old[0][stamp] + old[1][stamp]
		if stamp >= firstStamp && n > 0 && (to < firstStamp || members+n > limit) {
			to, members = to+1, 0
			a.began[to] = a.began[stamp]
		}
		members += n
		for class := range byte(2) {
			renamed[class*stamps+byte(stamp)] = class*stamps + to
			a.counts[class][to] += old[class][stamp]
		}
	}
	for i, code := range a.codes {
		if code != 0 { // pages that were never used stay untouched
			a.codes[i] = renamed[code]
		}
	}
	a.now = to
}

// Now is the present time, in a unit that only serves to compare.
func (a *Ages) Now() int64 { return a.epoch }

// Time is when a member was touched, or -1 if it was demoted since.
func (a *Ages) Time(slot int) int64 {
	if stamp := a.code(slot) % stamps; stamp >= firstStamp {
		return a.began[stamp]
	}
	return -1
}

// OldestTime is when the oldest of a list was touched, or 0 if it is empty.
func (a *Ages) OldestTime(class Class) int64 {
	if a.lengths[class] == 0 {
		return 0
	}
	stamp, _ := a.cutoff(class, 1)
	return a.began[stamp]
}

// cutoff returns the lowest stamp up to which a list has at least so many members, and their number.
func (a *Ages) cutoff(class Class, atLeast int) (stamp byte, members int) {
	for members < atLeast && stamp < a.now {
		stamp++
		members += a.counts[class][stamp]
	}
	return stamp, members
}

// OldestSlot returns a slot with the oldest stamp of a list, which must not be empty.
func (a *Ages) OldestSlot(class Class) int {
	stamp, _ := a.cutoff(class, 1)
	code := byte(class)*stamps + stamp
	if i := bytes.IndexByte(a.codes[a.slotCursor:], code); i >= 0 {
		a.slotCursor += i
	} else {
		a.slotCursor = bytes.IndexByte(a.codes, code)
	}
	return a.first + a.slotCursor
}

// Oldest yields the block and the slot of a list's oldest members: those of the fewest stamps that have
// at least window of them. It goes once round the bands that may hold any, from where the last sweep ended,
// so a member costs it the extents of those bands divided by window. The loop must not touch a slot.
func (a *Ages) Oldest(class Class, window int, mayHold func(band int) bool) iter.Seq2[extent.Block, int] {
	return func(yield func(extent.Block, int) bool) {
		cutoff, left := a.cutoff(class, window)
		m, lowest := a.extents, byte(class)*stamps+demotedStamp
		sweep := func(from, to extent.Block) (goOn bool) {
			for e := range m.Range(from, to) {
				if !e.Place.Cached() {
					continue
				}
				for i := range int(e.Count) {
					slot := int(e.Place) + i
					if a.code(slot)-lowest >= cutoff { // a lower code wraps round
						continue
					}
					a.blockCursor, left = e.Start+extent.Block(i)+1, left-1
					if !yield(a.blockCursor-1, slot) || left == 0 {
						return false
					}
				}
			}
			return true
		}
		for _, part := range [2][2]extent.Block{{a.blockCursor, m.Blocks()}, {0, a.blockCursor}} {
			for band := m.Band(part[0]); left > 0 && m.Start(band) < part[1]; band++ {
				if mayHold(band) && !sweep(max(part[0], m.Start(band)), min(part[1], m.Start(band+1))) {
					return
				}
			}
		}
	}
}
