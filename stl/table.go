package stl

import (
	"cmp"
	"slices"
	"sync"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/staging"
)

// table says where each block's newest data is: in the staging buffer, or else
// where the map puts it. It is all that requests share with the turn.
type table struct {
	// mu is never held across I/O. Only the turn changes the map, and so reads that without.
	mu      sync.RWMutex
	extents *extent.Map
	staged  *staging.Buffer
	units   *ondisk.Units
	readers *sync.WaitGroup // of the reads that have looked at the map since it was last swapped

	oldReaders *sync.WaitGroup
}

func newTable(extents *extent.Map, staged *staging.Buffer, units *ondisk.Units) *table {
	return &table{extents: extents, staged: staged, units: units, readers: new(sync.WaitGroup), oldReaders: new(sync.WaitGroup)}
}

// piece is an extent that is not stored, or lies in one unit.
type piece struct {
	extent.Extent
	salt uint32
	at   int32 // its first block in a buffer
}

func (p piece) in(buf []byte) []byte { return blocksOf(buf, p.at, p.Count) }

// cut returns the first piece of an extent. The caller has mu or the turn.
func (t *table) cut(e extent.Extent) piece {
	if !e.Place.Stored() {
		return piece{Extent: e}
	}
	part, unit := t.units.Cut(e)
	return piece{Extent: part, salt: t.salt(unit)}
}

func (t *table) salt(unit int) uint32 { return t.extents.Note(ondisk.SaltNote(unit)) }

// sortByPlace puts pieces in the order that costs a disk's head the least.
func sortByPlace(pieces []piece) {
	slices.SortFunc(pieces, func(a, b piece) int { return cmp.Compare(a.Place, b.Place) })
}

// findStaged is staging.Buffer.Find for the turn.
func (t *table) findStaged(from, to extent.Block) (count int32, data []byte) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.staged.Find(from, to)
}

// awaitReaders waits for the reads that may have seen an earlier map. The caller has the turn.
func (t *table) awaitReaders() {
	t.mu.Lock()
	t.readers, t.oldReaders = t.oldReaders, t.readers
	t.mu.Unlock()
	t.oldReaders.Wait()
}

// blocksOf returns count blocks of buf, from block at.
func blocksOf(buf []byte, at, count int32) []byte {
	return buf[int(at)*blockSize : int(at+count)*blockSize]
}

// copier is copy and clear, unless the device keeps no data.
type copier struct{ hollow bool }

func (c copier) copy(dst, src []byte) {
	if !c.hollow {
		copy(dst, src)
	}
}

func (c copier) clear(p []byte) {
	if !c.hollow {
		clear(p)
	}
}
