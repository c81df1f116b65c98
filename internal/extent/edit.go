package extent

import "slices"

// replace makes list the extents of a range inside one band.
func (m *Map) replace(from, to Block, list []Extent, replaced func(Extent)) {
	d := &m.bands[m.Band(from)]
	first, end := d.find(from-1), min(d.find(to)+1, len(d.leaves))
	var change Usage
	if end-first != 1 || !m.splice(d, first, from, to, list, &change) {
		m.rebuild(d, first, end, from, to, list, &change)
	}
	for _, e := range m.old {
		if e.Start < to && e.End() > from {
			m.digest -= digestOf(e.Clip(from, to))
			if replaced != nil {
				replaced(e.Clip(from, to))
			}
		}
	}
	for _, e := range list {
		m.digest += digestOf(e)
	}
	d.usage.join(change)
	m.total.join(change)
	m.dirty.AddRange(pageOf(from), pageOf(to-1)+1)
}

// overlay appends old to kept, with list in place of what lies in a range.
func overlay(kept, old []Extent, from, to Block, list []Extent) []Extent {
	for _, e := range old {
		if e.Start >= from {
			break
		}
		kept = append(kept, e.Clip(e.Start, from))
	}
	for _, e := range list {
		kept = Join(kept, e)
	}
	for _, e := range old {
		if e.End() > to {
			kept = Join(kept, e.Clip(to, e.End()))
		}
	}
	return kept
}

// splice encodes only the part of one leaf that a change affects, and leaves that part's former extents in m.old.
// It does nothing, and returns false, if the leaf would get a new start, or too many or too few extents.
func (m *Map) splice(d *band, l int, from, to Block, list []Extent, usage *Usage) bool {
	f, r := &d.leaves[l], d.read(l)
	if from <= r.at {
		return false
	}
	if r.seek(from).End() >= from {
		r.position = r.before
	}
	before := r.position
	// An extent is encoded against the two stored ones before it, so the bytes after two unchanged ones stay valid.
	m.old = m.old[:0]
	for unchanged := 0; unchanged < 2 && r.more(); {
		e := r.next()
		if m.old = append(m.old, e); e.Start > to && e.Place.Stored() {
			unchanged++
		}
	}
	m.kept = overlay(m.kept[:0], m.old, from, to, list)
	count := int(f.count) + len(m.kept) - len(m.old)
	if count > leafExtents || count < minLeafExtents && l+1 < len(d.leaves) {
		return false
	}
	usage.add(before.last.end, m.old, -1)
	usage.add(before.last.end, m.kept, 1)
	m.encoded = append(m.encoded[:0], f.list[:before.offset]...)
	m.encoded = append(before.append(m.encoded, m.kept), f.list[r.offset:]...)
	m.weigh(*f, -1)
	m.fill(f, count)
	return true
}

// rebuild makes the leaves [first, end) anew, and leaves their former extents in m.old.
func (m *Map) rebuild(d *band, first, end int, from, to Block, list []Extent, usage *Usage) {
	m.old = m.old[:0]
	for l := first; l < end; l++ {
		m.old = d.decode(m.old, l, usage)
	}
	m.kept = overlay(m.kept[:0], m.old, from, to, list)
	if len(m.kept) < minLeafExtents && end < len(d.leaves) {
		m.kept = d.decode(m.kept, end, usage)
		end++
	}
	m.store(d, first, end, m.kept, usage)
}

// decode appends a leaf's extents to a list, and counts them out of usage.
func (d *band) decode(list []Extent, l int, usage *Usage) []Extent {
	had := len(list)
	for r := d.read(l); r.more(); {
		list = append(list, r.next())
	}
	usage.add(0, list[had:], -1)
	return list
}

// store puts extents in place of the leaves [first, end), and counts them into usage.
func (m *Map) store(d *band, first, end int, extents []Extent, usage *Usage) {
	count := (len(extents) + leafExtents - 1) / leafExtents
	for _, f := range d.leaves[first:end] {
		m.weigh(f, -1)
	}
	if more := count - (end - first); more > 0 {
		d.leaves = slices.Insert(d.leaves, end, make([]leaf, more)...)
	} else if more < 0 {
		d.leaves = slices.Delete(d.leaves, first+count, end)
		if cap(d.leaves) > 2*len(d.leaves)+1 {
			d.leaves = append([]leaf(nil), d.leaves...)
		}
	}
	for i := range count {
		part, f := extents[i*len(extents)/count:(i+1)*len(extents)/count], &d.leaves[first+i]
		f.offset = int32(part[0].Start - d.start)
		m.encoded = appendList(m.encoded[:0], part[0].Start, part)
		m.fill(f, len(part))
		usage.add(0, part, 1)
	}
}

// fill gives a leaf the list in m.encoded, and counts its memory in.
func (m *Map) fill(f *leaf, count int) {
	if unused := cap(f.list) - len(m.encoded); unused < 0 || unused > leafSlack {
		f.list = nil
	}
	f.list, f.count = append(f.list[:0], m.encoded...), int32(count)
	m.weigh(*f, 1)
}

func (m *Map) weigh(f leaf, sign int64) {
	m.bytes += sign * (int64(cap(f.list)) + leafOverhead)
	m.listBytes += sign * int64(len(f.list))
	m.leaves += sign
}
