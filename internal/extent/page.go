package extent

import (
	"encoding/binary"
	"fmt"
)

// A checkpoint stores the map in pages: first the notes, then the extents by
// address. A page with nothing in it is not stored. None exceeds 128 KiB.
const (
	pageNotes  = 1024
	notePages  = MaxNotes / pageNotes
	pageBlocks = 16384
)

func pageOf(b Block) int { return notePages + int(b/pageBlocks) }

func (m *Map) blocksOf(page int) (from, to Block) {
	from = Block(page-notePages) * pageBlocks
	return from, min(from+pageBlocks, m.Blocks())
}

// Pages is the number of pages.
func (m *Map) Pages() int { return pageOf(m.Blocks()-1) + 1 }

// NextDirty returns the first page from page on that has changed since TakePage returned it, or Pages.
func (m *Map) NextDirty(page int) int { return m.dirty.NextSet(page, m.Pages()) }

// MarkDirty puts back a page whose checkpoint failed.
func (m *Map) MarkDirty(page int) { m.dirty.Add(page) }

// MarkAllDirty prepares a checkpoint into an empty store.
func (m *Map) MarkAllDirty() {
	m.dirty.AddRange(0, (len(m.notes)+pageNotes-1)/pageNotes)
	for number := range m.bands {
		if len(m.bands[number].leaves) > 0 {
			m.dirty.AddRange(pageOf(m.Start(number)), pageOf(m.Start(number+1)-1)+1)
		}
	}
}

// TakePage appends a page to buf, and marks it clean. It counts as a change of
// the map only for other changes, not for readers.
func (m *Map) TakePage(buf []byte, page int) []byte {
	m.dirty.Remove(page)
	if page < notePages {
		for number := page * pageNotes; number < min((page+1)*pageNotes, len(m.notes)); number++ {
			buf = binary.LittleEndian.AppendUint32(buf, m.notes[number])
		}
		return buf
	}
	from, to := m.blocksOf(page)
	m.old = m.old[:0]
	for e := range m.Range(from, to) {
		m.old = append(m.old, e)
	}
	return appendList(buf, from, m.old)
}

// LoadPage adds a stored page to a map that does not have it yet. Call PagesLoaded after the last.
func (m *Map) LoadPage(page int, data []byte) error {
	switch {
	case page < 0 || page >= m.Pages():
		return fmt.Errorf("there is no page %d", page)
	case page >= notePages:
		from, to := m.blocksOf(page)
		if err := m.Load(from, to, data); err != nil {
			return fmt.Errorf("page %d: %w", page, err)
		}
	case len(data)%4 != 0 || len(data) > 4*pageNotes:
		return fmt.Errorf("page %d has %d bytes of notes", page, len(data))
	default:
		for i := range len(data) / 4 {
			m.SetNote(page*pageNotes+i, binary.LittleEndian.Uint32(data[4*i:]))
		}
	}
	return nil
}

// PagesLoaded says that the map is as a checkpoint has it.
func (m *Map) PagesLoaded() {
	m.Loaded()
	clear(m.dirty)
}
