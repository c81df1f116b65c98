package ondisk

import (
	"stld/internal/extent"
	"stld/metadata"
)

// Every record says which bands the records before it changed. If some of those
// are damaged, the next whole one therefore bounds what is in doubt.

const bandSetBytes = 256

// historySpans are how many records back each set reaches, at least.
var historySpans = [...]int{1, 16, 256, 4096}

// bandSet has a bit for each of 2,048 equal groups of bands.
type bandSet [bandSetBytes]byte

func (s *superblock) group(band int) int { return band / ((int(s.Bands)-1)/(8*bandSetBytes) + 1) }

func (b *bandSet) has(group int) bool { return b[group/8]>>(group%8)&1 != 0 }

func (b *bandSet) join(other *bandSet) {
	for i := 0; i < len(b); i += 8 {
		order.PutUint64(b[i:], order.Uint64(b[i:])|order.Uint64(other[i:]))
	}
}

func allBands() (b bandSet) {
	for i := range b {
		b[i] = 0xff
	}
	return b
}

// touched holds the bands that were changed by the records from Since on.
type touched struct {
	Since uint64
	Bands bandSet
}

// bands returns the bands that a valid record changes.
func (r *record) bands(s *superblock) (set bandSet) {
	add := func(band int) { set[s.group(band)/8] |= 1 << (s.group(band) % 8) }
	bandOf := func(b metadata.Block) int { return int(b / metadata.Block(s.BandBlocks)) }
	_ = r.ops.each(visitor{ // they were valid when they were applied
		override: func(e metadata.Extent) error { add(bandOf(e.Start)); return nil },
		home:     func(band int, _ metadata.Home) error { add(band); return nil },
		extent:   func(e extent.Extent) error { add(bandOf(e.Start)); return nil },
		note:     func(int, uint32) error { return nil },
	})
	for _, w := range r.writes {
		add(bandOf(w.Start))
	}
	return set
}

// history makes the History of the next record.
type history struct {
	next   [len(historySpans)]touched
	recent [len(historySpans)]touched // replaces next when it spans enough
}

// newHistory goes on from a record that was read.
func newHistory(last *header, bands *bandSet) history {
	h := history{next: last.History}
	for i := range h.recent {
		h.recent[i].Since = last.Seq
	}
	h.add(last.Seq, bands)
	return h
}

func (h *history) add(seq uint64, bands *bandSet) {
	for i, span := range historySpans {
		h.next[i].Bands.join(bands)
		h.recent[i].Bands.join(bands)
		if seq+1-h.recent[i].Since >= uint64(span) {
			h.next[i], h.recent[i] = h.recent[i], touched{Since: seq + 1}
		}
	}
}

// changedSince returns the bands that the records from seq up to h may have changed.
func (h *header) changedSince(seq uint64) bandSet {
	for _, t := range h.History {
		if t.Since <= seq {
			return t.Bands
		}
	}
	return allBands()
}
