// Package policy is what the engine asks of a paper's cache policy, and the parts that
// policies share. A policy does no I/O, starts no goroutine, reads no clock and
// stores nothing. The engine calls it from one goroutine at a time.
package policy

import (
	"iter"

	"stld/internal/bitmap"
	"stld/internal/extent"
)

// Policy decides where a write goes in the cache, and what leaves the cache.
type Policy interface {
	Traits() Traits
	// Adopt offers an extent that was in the cache at the start. If one does not fit the
	// policy's layout, the engine moves it out, and calls only Left until it has.
	Adopt(e extent.Extent) bool
	// Request announces a client's write, before the calls of Place for it.
	Request(blocks int32)
	// Place picks slots for a write inside one band. The extent must hold the first
	// block, and may reach beyond the write on both sides: the engine copies the
	// rest in. Each slot must hold that very block already, or no block. False
	// means that there is no room.
	Place(start extent.Block, count int32) (extent.Extent, bool)
	// Left and Entered report each change of the cache; for one block,
	// in that order. An overwrite in place is no change.
	Left(e extent.Extent)
	Entered(e extent.Extent)
	Load() Load
	// Next picks what to clean. Blocked says that a write is waiting for room.
	// The job's slices are valid until the next call.
	Next(blocked bool) Job
	// Keeps says whether the first count blocks of e stay in the cache while their band is cleaned.
	Keeps(e extent.Extent) (count int32, keep bool)
}

// HotKeeper is a policy that holds hot blocks on purpose, so an idle disk must not empty its cache.
type HotKeeper interface {
	// Idle is Next for a quiet disk. It cleans only the buffer of cold blocks, until at most a share of that is used.
	Idle(share float64) Job
}

// Traits are the constants of a policy.
type Traits struct {
	// MemoryBytes is the most that the policy's lists take.
	MemoryBytes int64
	// Slots is how much of the main cache the policy uses, or 0 for all of it.
	Slots int
}

// Job is bands to clean, in order, or else extents to move to the slots that they name.
type Job struct {
	Bands []int
	Moves []extent.Extent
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
func (s Span) Overlap(e extent.Extent) int {
	if !e.Place.Cached() {
		return 0
	}
	return max(0, min(s.To, int(e.Place)+int(e.Count))-max(s.From, int(e.Place)))
}

// Slots yields those of e's slots that are in s.
func (s Span) Slots(e extent.Extent) iter.Seq[int] {
	return func(yield func(int) bool) {
		first := max(s.From, int(e.Place))
		for i := range s.Overlap(e) {
			if !yield(first + i) {
				return
			}
		}
	}
}

// Holds reports whether all of e is in s.
func (s Span) Holds(e extent.Extent) bool { return s.Overlap(e) == int(e.Count) }

// Cache is a policy's view of the engine. It must not change any of it.
type Cache struct {
	Map *extent.Map
	// Busy has the slots that hold a block, or did until a moment ago.
	Busy bitmap.Bitmap
	Main Span
	// Buffer is the conventional zones when Main is a cache device. Else it is empty.
	Buffer Span
	// MemoryBytes is what the policy may take. It uses less of Main rather than more memory.
	MemoryBytes int64
}

// Free finds up to count free slots in a row: the first in span from *cursor on,
// round to the start. It moves the cursor past them.
func (c *Cache) Free(span Span, cursor *int, start extent.Block, count int32) (extent.Extent, bool) {
	from := min(max(*cursor, span.From), span.To)
	slot := c.Busy.NextClear(from, span.To)
	if slot == span.To {
		if slot = c.Busy.NextClear(span.From, from); slot == from {
			return extent.Extent{}, false
		}
	}
	*cursor = c.Busy.NextSet(slot, min(span.To, slot+int(count)))
	return extent.Extent{Start: start, Count: int32(*cursor - slot), Place: extent.Place(slot)}, true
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
func (Plain) Keeps(e extent.Extent) (int32, bool) { return e.Count, false }
