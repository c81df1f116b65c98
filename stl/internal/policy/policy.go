// Package policy is what the engine asks of a cache policy, and the parts that
// policies share. A policy does no I/O, starts no goroutine, reads no clock and
// stores nothing. The engine calls it from one goroutine at a time.
package policy

import (
	"stld/internal/bitmap"
	"stld/metadata"
)

// Policy decides where a write goes in the cache, and what leaves the cache.
type Policy interface {
	Traits() Traits
	// Adopt offers an extent that was in the cache at the start. One that does not
	// fit the policy's layout is a stray, which the engine cleans first.
	Adopt(e metadata.Extent) bool
	// Request announces a client's write, before the calls of Place for it.
	Request(blocks int32)
	// Place picks slots for a write inside one band. The extent must hold the first
	// block, and may reach beyond the write on both sides: the engine copies the
	// rest in. Each slot must hold that very block already, or no block. False
	// means that there is no room.
	Place(start metadata.Block, count int32) (metadata.Extent, bool)
	// Left and Entered report each change of the cache, strays included; for one
	// block, in that order. An overwrite in place is no change.
	Left(e metadata.Extent)
	Entered(e metadata.Extent)
	Load() Load
	// Next picks what to clean. Blocked says that a write is waiting for room.
	// The job's slices are valid until the next call.
	Next(blocked bool) Job
	// Keeps says whether the first count blocks of e stay in the cache while their band is cleaned.
	Keeps(e metadata.Extent) (count int32, keep bool)
}

// Traits are the constants of a policy.
type Traits struct {
	// InOrder asks for every write as it came. Otherwise the engine sorts and joins a batch of them.
	InOrder bool
	// MemoryBytes is the most that the policy's lists take.
	MemoryBytes int64
	// Slots is how much of the main cache the policy uses, or 0 for all of it.
	Slots int
}

// Job is bands to clean, in order, or else extents to move to the slots that they name.
type Job struct {
	Bands []int
	Moves []metadata.Extent
}

// Clean is the job of cleaning one band, or no job if that is negative.
func Clean(band int) Job {
	if band < 0 {
		return Job{}
	}
	return Job{Bands: []int{band}}
}

// Span is a range of slots.
type Span struct{ From, To int }

// Len is the number of slots.
func (s Span) Len() int { return s.To - s.From }

// Overlap counts the blocks of e whose slots are in s.
func (s Span) Overlap(e metadata.Extent) int {
	if !e.Place.Cached() {
		return 0
	}
	return max(0, min(s.To, int(e.Place)+int(e.Count))-max(s.From, int(e.Place)))
}

// Holds reports whether all of e is in s.
func (s Span) Holds(e metadata.Extent) bool { return s.Overlap(e) == int(e.Count) }

// Cache is a policy's view of the engine. It must not change any of it.
type Cache struct {
	Map *metadata.Map
	// Busy has the slots that hold a block, or did until a moment ago.
	Busy bitmap.Bitmap
	Main Span
	// Buffer is the conventional zones when Main is a cache device. Else it is empty.
	Buffer Span
	// MemoryBytes is what the policy may take. It uses less of Main rather than more memory.
	MemoryBytes int64
	// GatherBlocks is how much the engine can read for several bands in one sweep.
	GatherBlocks int
}

// Free finds up to count free slots in a row: the first in span from *cursor on,
// round to the start. It moves the cursor past them.
func (c *Cache) Free(span Span, cursor *int, start metadata.Block, count int32) (metadata.Extent, bool) {
	from := min(max(*cursor, span.From), span.To)
	slot := c.Busy.NextClear(from, span.To)
	if slot == span.To {
		if slot = c.Busy.NextClear(span.From, from); slot == from {
			return metadata.Extent{}, false
		}
	}
	*cursor = c.Busy.NextSet(slot, min(span.To, slot+int(count)))
	return metadata.Extent{Start: start, Count: int32(*cursor - slot), Place: metadata.Place(slot)}, true
}

// Load is how full the cache is, in blocks. Above High, writers are slowed.
type Load struct {
	Used, High, Capacity int
	Clean                bool // the cleaner should run
}

// Marks are two watermarks: cleaning starts above High, and goes on down to Low.
type Marks struct {
	Low, High float64
	cleaning  bool
}

// Load applies the watermarks.
func (m *Marks) Load(used, capacity int) Load {
	high := int(m.High * float64(capacity))
	m.cleaning = used > high || m.cleaning && used > int(m.Low*float64(capacity))
	return Load{used, high, capacity, m.cleaning}
}

// Plain supplies the methods that many policies have no use for.
type Plain struct{}

// Request ignores the announcement.
func (Plain) Request(int32) {}

// Keeps keeps nothing.
func (Plain) Keeps(e metadata.Extent) (int32, bool) { return e.Count, false }
