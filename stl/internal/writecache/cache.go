// Package writecache is the cache of small writes. Under auto it is appended to a segment at a
// time, like the zones. Under a paper's policy each block has a slot, and may be overwritten there.
package writecache

import (
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/policy"
	"stld/stl/internal/staging"
	"stld/stl/internal/zonelog"
)

// Cache decides which writes the cache stores, and what leaves it.
type Cache interface {
	// Start takes on what the cache holds. It comes before all other calls.
	Start(tx *zonelog.Tx) error
	// InPlace says that blocks are overwritten in the cache, have no checksums there, and leave it by the merge of their band.
	InPlace() bool
	Load(tx *zonelog.Tx) Load
	// Relieve picks the cleaning that frees some of the cache.
	Relieve(tx *zonelog.Tx, why Reason) (Job, error)

	// Takes reports whether Store should get a run, which may be part of a long stream. If not, it is appended to the placer's target.
	Takes(tx *zonelog.Tx, run extent.Extent, long bool) bool
	// BeginBatch comes before each batch of writes, and BeginWrite before each write that was taken.
	BeginBatch(tx *zonelog.Tx) error
	BeginWrite(tx *zonelog.Tx, blocks int32)
	// Store places the first blocks of a staged write, and counts them. With 0 the write must go to the zones.
	// If cleaning must come first, the error is zonelog.CacheFull.
	Store(tx *zonelog.Tx, w extent.Extent) (int32, error)
}

// Load is how full the cache is.
type Load struct {
	cleaner.Need
	// Untidy says that an idle disk should relieve it.
	Untidy bool
	// Stage keeps the staging buffer from holding much more than the cache can take, so that a flush does not wait for cleaning.
	Stage zonelog.StageLimit
}

// Reason is why the cache is relieved.
type Reason int

// The reasons.
const (
	Full    Reason = iota // it is above its watermark
	Blocked               // a write is waiting
	Idle                  // the disk has nothing else to do
)

// Job is segments to evict, or bands to merge. With neither, Done says whether the cache has done something by itself.
type Job struct {
	Evict []int
	Merge []cleaner.Job
	Done  bool
}

func needOf(load policy.Load) cleaner.Need {
	n := cleaner.Need{Clean: load.Clean, Fill: float64(load.Used) / float64(max(1, load.Capacity))}
	if load.Clean && load.Used > load.High {
		n.Pressure = min(1, float64(load.Used-load.High)/float64(max(1, load.Capacity-load.High)))
	}
	return n
}

func wholeBuffer(tx *zonelog.Tx) zonelog.StageLimit {
	return zonelog.StageLimit{Writes: staging.MaxWrites, Blocks: tx.Staged().Capacity()}
}
