package writecache

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
)

// Segments is the cache under auto. The log appends to it, so it only chooses what is evicted.
type Segments struct {
	span   policy.Span
	tuning *tuning.Values
	marks  policy.Marks
	picker *cleaner.Picker
}

// NewSegments returns a cache in a span of slots.
func NewSegments(span policy.Span, t *tuning.Values) *Segments {
	return &Segments{span: span, tuning: t, marks: policy.Marks{Low: t.CacheLow, High: t.CacheHigh}, picker: cleaner.NewPicker(0)}
}

// Start implements Cache.
func (c *Segments) Start(tx *zonelog.Tx) error {
	tx.OfferSegments(c.span.From, c.span.To)
	return nil
}

// InPlace implements Cache.
func (*Segments) InPlace() bool { return false }

// Load has no pressure: a full cache only sends writes to the zones.
func (c *Segments) Load(tx *zonelog.Tx) Load {
	segments := &tx.Space().Segments
	load := c.marks.Load(segments.Size-segments.Spare(), segments.Size-tx.Rescue())
	onlyOpen := load.Used == 1 && tx.Free(placer.Small) > 0
	need := cleaner.Need{Clean: load.Clean && !onlyOpen || tx.Space().Evicting(), Fill: min(1, needOf(load).Fill)}
	return Load{Need: need, Untidy: need.Fill > c.tuning.CacheIdle, Stage: wholeBuffer(tx)}
}

// Relieve implements Cache.
func (c *Segments) Relieve(tx *zonelog.Tx, why Reason) (Job, error) {
	coldest := c.picker.Segments(tx.Space(), tx.Units())
	if len(coldest) == 0 && why == Idle && tx.Free(placer.Small) > 0 {
		return Job{Done: true}, tx.Close(placer.Small)
	}
	return Job{Evict: coldest}, nil
}

// Takes is false: the placer sends runs to the open segment.
func (*Segments) Takes(*zonelog.Tx, extent.Extent, bool) bool { return false }

// BeginBatch implements Cache.
func (*Segments) BeginBatch(*zonelog.Tx) error { return nil }

// BeginWrite implements Cache.
func (*Segments) BeginWrite(*zonelog.Tx, int32) {}

// Store implements Cache.
func (*Segments) Store(*zonelog.Tx, extent.Extent) (int32, error) { return 0, nil }
