// Package lru has the pointer-free lists that policies keep their recency in.
package lru

// None is what a List gives where it has no member.
const None = -1

// MemberBytes is the memory of a List for each id below its capacity.
const MemberBytes = 8

// link holds ids plus two, so that its zero value means "not a member" and
// memory for members that never come is never touched.
type link struct{ newer, older int32 }

// List orders some of the ids below its capacity, from oldest to newest.
type List struct {
	links []link // links[1] is the sentinel
	n     int
}

// NewList returns an empty list.
func NewList(capacity int) *List {
	l := &List{links: make([]link, capacity+2)}
	l.links[1] = link{1, 1}
	return l
}

// Len is the number of members.
func (l *List) Len() int { return l.n }

// Has reports whether id is a member.
func (l *List) Has(id int) bool { return l.links[id+2].newer != 0 }

// Oldest returns the oldest member, or None.
func (l *List) Oldest() int { return l.Newer(None) }

// Newest returns the newest member, or None.
func (l *List) Newest() int { return int(l.links[1].older) - 2 }

// Newer returns the member after id, or None.
func (l *List) Newer(id int) int { return int(l.links[id+2].newer) - 2 }

// Touch makes id the newest member.
func (l *List) Touch(id int) {
	l.Remove(id)
	l.insert(id, l.links[1].older, 1)
}

// Demote makes id the oldest member.
func (l *List) Demote(id int) {
	l.Remove(id)
	l.insert(id, 1, l.links[1].newer)
}

func (l *List) insert(id int, older, newer int32) {
	l.links[id+2] = link{newer, older}
	l.links[older].newer, l.links[newer].older = int32(id+2), int32(id+2)
	l.n++
}

// Remove takes id out, if it is a member.
func (l *List) Remove(id int) {
	if k := l.links[id+2]; k.newer != 0 {
		l.links[k.older].newer, l.links[k.newer].older = k.newer, k.older
		l.links[id+2] = link{}
		l.n--
	}
}
