// Package policytest stands in for the engine in a policy's tests: a map and
// slots, with no device and no commits.
package policytest

import (
	"runtime"
	"slices"
	"testing"

	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/stl/internal/policy"
)

// BandBlocks is the length of each of the ten bands.
const BandBlocks = 100

// Engine drives one Policy.
type Engine struct {
	testing.TB
	policy.Cache
	Policy policy.Policy
}

// New returns an engine with no policy yet. The buffer's slots come first.
func New(t testing.TB, buffer, main int) *Engine {
	return &Engine{TB: t, Cache: policy.Cache{
		Map: extent.New(10, BandBlocks), Busy: bitmap.New(buffer + main), MemoryBytes: 1 << 30,
		Buffer: policy.Span{To: buffer}, Main: policy.Span{From: buffer, To: buffer + main},
	}}
}

func (e *Engine) set(to extent.Extent) {
	for b := to.Start; b < to.End(); b++ {
		want := to.Clip(b, b+1)
		if e.Map.At(b, b+1) == want {
			continue
		}
		if want.Place.Cached() && e.Busy.Has(int(want.Place)) {
			e.Fatalf("slot %d is taken", want.Place)
		}
		e.Map.Set(want, func(old extent.Extent) {
			if old.Place.Cached() {
				e.Policy.Left(old)
				e.Busy.Remove(int(old.Place))
			}
		})
		if want.Place.Cached() {
			e.Busy.Add(int(want.Place))
			e.Policy.Entered(want)
		}
	}
}

// Write is one request. It reports whether there was room.
func (e *Engine) Write(start extent.Block, count int32) bool {
	e.Policy.Request(count)
	for end := start + extent.Block(count); start < end; {
		to, ok := e.Policy.Place(start, int32(end-start))
		if !ok {
			return false
		}
		e.set(to)
		start = to.End()
	}
	return true
}

// Blocks writes each block by itself.
func (e *Engine) Blocks(blocks ...extent.Block) {
	e.Helper()
	for _, b := range blocks {
		if !e.Write(b, 1) {
			e.Fatalf("no room for block %d", b)
		}
	}
}

// Clean carries out the next job's moves or its first band, and returns the job.
func (e *Engine) Clean() policy.Job {
	e.Policy.Load()
	job := e.Policy.Next(false)
	for _, move := range job.Moves {
		e.set(move)
	}
	if len(job.Bands) > 0 {
		e.Merge(job.Bands[0])
	}
	return job
}

// Merge takes a band out of the cache, but for what the policy keeps.
func (e *Engine) Merge(band int) {
	for b := e.Map.Start(band); b < e.Map.Start(band+1); b++ {
		if x := e.Map.At(b, b+1); x.Place.Cached() {
			if _, keep := e.Policy.Keeps(x); !keep {
				e.set(extent.Extent{Start: b, Count: 1, Place: extent.None})
			}
		}
	}
}

// Idle does the work of a quiet disk to its end.
func (e *Engine) Idle() {
	e.Helper()
	for {
		job := e.Policy.(policy.HotKeeper).Idle(0)
		if len(job.Moves) > 0 {
			e.Fatalf("an idle disk moves %v", job.Moves)
		}
		if len(job.Bands) == 0 {
			return
		}
		e.Merge(job.Bands[0])
	}
}

// InZone puts blocks of one band in a zone, as a stream would.
func (e *Engine) InZone(start extent.Block, count int32) {
	e.Map.Set(extent.Extent{Start: start, Count: count, Place: extent.FirstZoned + extent.Place(start)}, nil)
}

// realDisk returns the view of an empty 15 TB disk with a cache of 130 GiB, and a policy's share of the least default memory.
func realDisk() *policy.Cache {
	const slots = 130 << 18
	return &policy.Cache{Map: extent.New(55348, 1<<16), Busy: bitmap.New(slots), Main: policy.Span{To: slots}, MemoryBytes: 72 << 20 * 3 / 5}
}

// ExpectSize checks that a policy on realDisk uses at least so many GiB, and takes no more memory than it says and may.
func ExpectSize(t testing.TB, gibibytes int, build func(*policy.Cache) policy.Policy) {
	t.Helper()
	const bandBytes = 48 // of tables that grow with the disk, and not with the cache
	var before, after runtime.MemStats
	c := realDisk()
	runtime.ReadMemStats(&before)
	traits := build(c).Traits()
	runtime.ReadMemStats(&after)
	taken := int64(after.TotalAlloc-before.TotalAlloc) - int64(c.Map.Bands())*bandBytes
	if traits.Slots < gibibytes<<18 || traits.MemoryBytes > c.MemoryBytes || taken > traits.MemoryBytes {
		t.Fatalf("it uses %d GiB, and took %d bytes; it claims %d of %d", traits.Slots>>18, taken, traits.MemoryBytes, c.MemoryBytes)
	}
}

// Slot is where a block is, or -1.
func (e *Engine) Slot(b extent.Block) int {
	if place := e.Map.At(b, b+1).Place; place.Cached() {
		return int(place)
	}
	return -1
}

// ExpectCleaned cleans once for each band, and checks that those were the victims.
func (e *Engine) ExpectCleaned(bands ...int) {
	e.Helper()
	for _, band := range bands {
		if job := e.Clean(); len(job.Bands) == 0 || job.Bands[0] != band {
			e.Fatalf("the job is %+v, want band %d", job, band)
		}
	}
}

// ExpectIn checks that a span holds just these blocks.
func (e *Engine) ExpectIn(span policy.Span, want ...extent.Block) {
	e.Helper()
	var got []extent.Block
	for b := range e.Map.Blocks() {
		if slot := e.Slot(b); span.From <= slot && slot < span.To {
			got = append(got, b)
		}
	}
	if !slices.Equal(got, want) {
		e.Fatalf("slots %v hold %v, want %v", span, got, want)
	}
}
