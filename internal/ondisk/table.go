package ondisk

import (
	"stld/internal/extent"
	"stld/metadata"
)

// Table is the map of one format. Formats differ in that alone: the journal, the
// snapshots and recovery are the same for all.
type Table interface {
	// Apply checks changes and makes them.
	Apply(Ops) error

	loadPage(metadata.Page) error
	// pagesLoaded follows the last loadPage.
	pagesLoaded()
	// giveUp marks a band as lost.
	giveUp(band int)
	// describe gives the changes that make this map of an empty one, one at a time.
	describe(emit func(Ops))
	// extents returns the map as format 2 has it.
	extents(*Units) *extent.Map
	// flags marks the records that change it.
	flags() uint32
}

// Extents is the Table of format 2.
type Extents struct{ *extent.Map }

// SnapshotBytes is what a map's extents take of Layout.MapBytes.
func SnapshotBytes(m *extent.Map) int64 {
	count, bytes := m.Lists()
	return bytes + count*listOpBytes
}

// Apply implements Table.
func (t Extents) Apply(ops Ops) error {
	defer t.Loaded()
	return ops.each(visitor{
		extent: func(e extent.Extent) error {
			t.Loaded()
			if err := t.Check(e); err != nil {
				return err
			}
			t.Set(e, nil)
			return nil
		},
		note: func(number int, value uint32) error { t.SetNote(number, value); return nil },
		list: func(start extent.Block, list []byte) error { return t.Load(start, t.Blocks(), list) },
	})
}

func (t Extents) loadPage(p metadata.Page) error { return t.LoadPage(p.Number, p.Data) }

func (t Extents) pagesLoaded() { t.PagesLoaded() }

func (t Extents) giveUp(band int) {
	t.Set(extent.Extent{Start: t.Start(band), Count: t.BandBlocks(), Place: extent.Lost}, nil)
}

func (t Extents) describe(emit func(Ops)) {
	op := make(Ops, 0, maxPartOpBytes)
	for number, value := range t.Notes() {
		emit(op.SetNote(number, value))
	}
	for start, list := range t.Leaves() {
		emit(op.load(start, list))
	}
}

func (t Extents) extents(*Units) *extent.Map { return t.Map }

func (Extents) flags() uint32 { return flagFormat2 }
