package metadata

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// A checkpoint stores the map in pages: first the homes, then the extents by
// address. A page of only unwritten things is empty, and is not stored.
const (
	pageBands  = 1024
	pageBlocks = 16384
	homeBytes  = 16
)

var errPage = errors.New("malformed page")

func (m *Map) homePages() int { return (len(m.homes) + pageBands - 1) / pageBands }

func (m *Map) pageOf(b Block) int { return m.homePages() + int(b/pageBlocks) }

// Pages is the number of pages.
func (m *Map) Pages() int { return m.pageOf(m.Blocks()-1) + 1 }

// NextDirty returns the first page from page on that has changed since
// TakePage returned it, or Pages.
func (m *Map) NextDirty(page int) int { return m.dirty.NextSet(page, m.Pages()) }

// MarkDirty puts back a page whose checkpoint failed.
func (m *Map) MarkDirty(page int) { m.dirty.Add(page) }

// TakePage appends a page to buf, and marks it clean. It counts as a change of
// the map only for other changes, not for readers.
func (m *Map) TakePage(buf []byte, page int) []byte {
	m.dirty.Remove(page)
	if page < m.homePages() {
		for _, h := range m.homes[page*pageBands : min(len(m.homes), (page+1)*pageBands)] {
			for _, n := range [...]int32{h.Zone, h.Len, h.Next, h.NextLen} {
				buf = binary.LittleEndian.AppendUint32(buf, uint32(n))
			}
		}
		return buf
	}
	at := Block(page-m.homePages()) * pageBlocks
	for e := range m.Range(at, at+pageBlocks) {
		buf = binary.AppendUvarint(buf, uint64(e.Start-at))
		buf = binary.AppendUvarint(buf, uint64(e.Count))
		buf = binary.LittleEndian.AppendUint32(buf, uint32(e.Place))
		at = e.End()
	}
	return buf
}

// LoadPage adds a stored page to a map that does not have it yet.
func (m *Map) LoadPage(page int, data []byte) error {
	var err error
	switch {
	case page < 0 || page >= m.Pages():
		err = errPage
	case page < m.homePages():
		err = m.loadHomes(page*pageBands, data)
	default:
		err = m.loadExtents(Block(page-m.homePages())*pageBlocks, data)
	}
	if err != nil {
		return fmt.Errorf("page %d: %w", page, err)
	}
	m.dirty.Remove(page)
	return nil
}

func (m *Map) loadHomes(band int, data []byte) error {
	if len(data) != homeBytes*min(pageBands, len(m.homes)-band) {
		return errPage
	}
	for ; len(data) > 0; band, data = band+1, data[homeBytes:] {
		field := func(i int) int32 { return int32(binary.LittleEndian.Uint32(data[4*i:])) }
		h := Home{field(0), field(1), field(2), field(3)}
		if err := m.CheckHome(band, h); err != nil {
			return err
		}
		m.SetHome(band, h)
	}
	return nil
}

func (m *Map) loadExtents(at Block, data []byte) error {
	end := at + pageBlocks
	next := func() uint64 {
		value, n := binary.Uvarint(data)
		if n <= 0 {
			return math.MaxUint64
		}
		data = data[n:]
		return value
	}
	for len(data) > 0 {
		gap, count := next(), next()
		if gap > pageBlocks || count > pageBlocks || len(data) < 4 || at+Block(gap+count) > end {
			return errPage
		}
		e := Extent{at + Block(gap), int32(count), Place(binary.LittleEndian.Uint32(data))}
		if err := m.CheckExtent(e); err != nil {
			return err
		}
		m.Set(e, nil)
		at, data = e.End(), data[4:]
	}
	return nil
}
