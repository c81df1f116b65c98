package metadata

import (
	"iter"
	"slices"
)

const (
	leafExtents = 255  // with its length, a leaf is 4 KiB
	leafBytes   = 4112 // a leaf and its directory entry
	spareLeaves = 32
)

type leaf struct {
	n       int
	extents [leafExtents]Extent
}

// Extents is a sorted set of extents that do not overlap: a directory of
// pointer-free leaves, so that millions of them cost the collector nothing.
// Readers may run together, but not beside Set.
type Extents struct {
	span   Block   // no extent crosses a multiple of span
	firsts []Block // firsts[i] is the start of leaves[i]'s first extent
	leaves []*leaf // never empty ones
	spare  []*leaf
	count  int
}

// NewExtents returns an empty set that never joins extents across a multiple of span.
func NewExtents(span Block) *Extents { return &Extents{span: span} }

// Len is the number of extents.
func (x *Extents) Len() int { return x.count }

// Bytes is the memory in use.
func (x *Extents) Bytes() int64 { return int64(len(x.leaves)) * leafBytes }

// seek finds the first extent that ends after b. If there is none, l is len(x.leaves).
func (x *Extents) seek(b Block) (l, i int) {
	if len(x.leaves) == 0 {
		return 0, 0
	}
	if last := x.leaves[len(x.leaves)-1]; last.extents[last.n-1].End() <= b { // as when a map is loaded
		return len(x.leaves), 0
	}
	// The sign bit stands in for a branch, which nobody could predict.
	for n := len(x.firsts); n > 1; n -= n / 2 {
		l += n / 2 &^ int((b-x.firsts[l+n/2])>>63)
	}
	f := x.leaves[l]
	for n := f.n; n > 1; n -= n / 2 {
		i += n / 2 &^ int((b-f.extents[i+n/2].Start)>>63)
	}
	if f.extents[i].End() <= b {
		i++
	}
	if i == f.n {
		return l + 1, 0
	}
	return l, i
}

// At returns the run that starts at from and ends by to: part of an extent, or
// a gap, whose place is AtHome. The range must be shorter than 2^31 blocks.
func (x *Extents) At(from, to Block) Extent {
	if l, i := x.seek(from); l < len(x.leaves) {
		e := x.leaves[l].extents[i]
		if e.Start <= from {
			return e.Clip(from, to)
		}
		to = min(to, e.Start)
	}
	return Extent{from, int32(to - from), AtHome}
}

// Range yields the parts of extents inside [from, to), in order. The loop must not call Set.
func (x *Extents) Range(from, to Block) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for l, i := x.seek(from); l < len(x.leaves) && from < to; l, i = l+1, 0 {
			f := x.leaves[l]
			for _, e := range f.extents[i:f.n] {
				if e.Start >= to || !yield(e.Clip(from, to)) {
					return
				}
			}
		}
	}
}

// Set puts e in place of whatever overlaps it; a place of AtHome leaves a gap.
// If replaced is not nil, it is told of each part that goes. It must not use x.
func (x *Extents) Set(e Extent, replaced func(Extent)) {
	l, i := x.seek(e.Start)
	for l < len(x.leaves) && x.leaves[l].extents[i].Start < e.End() {
		old := x.leaves[l].extents[i]
		if replaced != nil {
			replaced(old.Clip(e.Start, e.End()))
		}
		before, after := old.Start < e.Start, old.End() > e.End()
		switch {
		case before && after:
			x.put(l, i, old.Clip(old.Start, e.Start))
			x.insert(l, i+1, old.Clip(e.End(), old.End()))
		case before:
			x.put(l, i, old.Clip(old.Start, e.Start))
		case after:
			x.put(l, i, old.Clip(e.End(), old.End()))
		default:
			x.remove(l, i)
		}
		l, i = x.seek(e.Start)
	}
	if e.Place != AtHome {
		x.join(l, i, e)
	}
}

// join adds e before position (l, i), as part of its neighbours if it can be.
func (x *Extents) join(l, i int, e Extent) {
	if len(x.leaves) == 0 {
		x.addLeaf(0)
		x.insert(0, 0, e)
		return
	}
	withNext := l < len(x.leaves) && e.joins(x.leaves[l].extents[i]) && e.End()%x.span != 0
	if withNext {
		e.Count += x.leaves[l].extents[i].Count
	}
	pl, pi := l, i-1
	if i == 0 && l > 0 {
		pl, pi = l-1, x.leaves[l-1].n-1
	}
	switch {
	case pi >= 0 && x.leaves[pl].extents[pi].joins(e) && e.Start%x.span != 0:
		x.leaves[pl].extents[pi].Count += e.Count
		if withNext {
			x.remove(l, i)
		}
	case withNext:
		x.put(l, i, e)
	default:
		x.insert(pl, pi+1, e)
	}
}

func (x *Extents) put(l, i int, e Extent) {
	x.leaves[l].extents[i] = e
	if i == 0 {
		x.firsts[l] = e.Start
	}
}

func (x *Extents) insert(l, i int, e Extent) {
	f := x.leaves[l]
	if f.n == leafExtents {
		keep := leafExtents / 2
		if i == leafExtents && l == len(x.leaves)-1 {
			keep = leafExtents * 4 / 5 // loading in order: fill leaves, but leave them room
		}
		next := x.addLeaf(l + 1)
		next.n, f.n = copy(next.extents[:], f.extents[keep:]), keep
		x.firsts[l+1] = next.extents[0].Start
		if i > keep {
			f, l, i = next, l+1, i-keep
		}
	}
	copy(f.extents[i+1:f.n+1], f.extents[i:f.n])
	f.n++
	x.count++
	x.put(l, i, e)
}

func (x *Extents) remove(l, i int) {
	f := x.leaves[l]
	copy(f.extents[i:], f.extents[i+1:f.n])
	f.n--
	x.count--
	if f.n == 0 {
		x.dropLeaf(l)
		return
	}
	x.firsts[l] = f.extents[0].Start
	for _, left := range [...]int{l, l - 1} {
		if left >= 0 && left+1 < len(x.leaves) && x.leaves[left].n+x.leaves[left+1].n <= leafExtents*7/8 {
			a, b := x.leaves[left], x.leaves[left+1]
			a.n += copy(a.extents[a.n:], b.extents[:b.n])
			x.dropLeaf(left + 1)
			return
		}
	}
}

func (x *Extents) addLeaf(l int) *leaf {
	var f *leaf
	if n := len(x.spare); n > 0 {
		f, x.spare = x.spare[n-1], x.spare[:n-1]
		f.n = 0
	} else {
		f = new(leaf)
	}
	x.leaves, x.firsts = slices.Insert(x.leaves, l, f), slices.Insert(x.firsts, l, 0)
	return f
}

func (x *Extents) dropLeaf(l int) {
	if len(x.spare) < spareLeaves {
		x.spare = append(x.spare, x.leaves[l])
	}
	x.leaves, x.firsts = slices.Delete(x.leaves, l, l+1), slices.Delete(x.firsts, l, l+1)
}

// Clear removes every extent.
func (x *Extents) Clear() {
	for len(x.leaves) > 0 {
		x.dropLeaf(len(x.leaves) - 1)
	}
	x.count = 0
}
