package writecache

import (
	"errors"
	"slices"
	"testing"

	"stld/conf"
	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/zonelog"
)

const bucketBlocks, buckets = 8, 4

func startSlots(r *logtest.Rig) *Slots {
	settings := conf.Default("test", "test").Cache
	settings.Policy, settings.UCache.BucketBytes, settings.UCache.Promotion = "ucache", bucketBlocks*4096, "copy"
	view := &policy.Cache{Map: r.Tx.Map(), Main: policy.Span{To: buckets * bucketBlocks}, MemoryBytes: 1 << 20}
	c, err := NewSlots(settings, view, r.State.ConventionalSlots, r.Tuning)
	r.Must(err)
	r.Must(c.Start(r.Tx))
	return c
}

// write gives the cache a new version of a block, which stays staged unless the cache takes it.
func write(r *logtest.Rig, c Cache, b extent.Block) (int32, error) {
	r.Stage(b, 1)
	c.BeginWrite(r.Tx, 1)
	count, err := c.Store(r.Tx, extent.Extent{Start: b, Count: 1, Place: extent.None})
	if s := r.Tx.Staged(); count > 0 {
		r.Tx.Unstage(s.Head(), s.Sorted(nil, s.Head()))
	}
	return count, err
}

func mustWrite(t *testing.T, r *logtest.Rig, c Cache, b extent.Block) {
	t.Helper()
	if count, err := write(r, c, b); count != 1 || err != nil {
		t.Fatalf("the cache took %d of block %d: %v", count, b, err)
	}
}

func TestABucketIsPromotedAndThenOverwrittenInPlace(t *testing.T) {
	r := logtest.New(t)
	r.Zone(0, 20)
	c := startSlots(r)
	mustWrite(t, r, c, 3)
	place := r.PlaceOf(3)
	mustWrite(t, r, c, 3)
	if r.PlaceOf(3) != place || r.Tx.Map().Total().Cached != bucketBlocks {
		t.Errorf("the map has %v", r.Extents(0, 20))
	}
	r.Check()
}

func TestFullSlotsAskForTheOldestBand(t *testing.T) {
	r := logtest.New(t)
	c, m := startSlots(r), r.Tx.Map()
	for band := 1; band <= buckets; band++ {
		mustWrite(t, r, c, m.Start(band))
	}
	if _, err := write(r, c, 0); !errors.Is(err, zonelog.CacheFull) || !c.Load(r.Tx).Clean {
		t.Fatalf("%v, with %+v", err, c.Load(r.Tx))
	}
	if job, err := c.Relieve(r.Tx, Blocked); err != nil || len(job.Merge) != 1 || job.Merge[0].Band != 1 {
		t.Fatal(job, err)
	}
	r.Trim(m.Start(1), 1)
	mustWrite(t, r, c, 0) // it commits, to free the slot
	r.Check()
}

func TestMergesThatFreeNothingSendAWriteToTheZones(t *testing.T) {
	r := logtest.New(t)
	c := startSlots(r)
	for band := 1; band <= buckets; band++ {
		mustWrite(t, r, c, r.Tx.Map().Start(band))
	}
	for range maxFruitless + 2 {
		_, err := c.Relieve(r.Tx, Blocked)
		r.Must(err)
	}
	if count, err := write(r, c, 0); count != 0 || err != nil {
		t.Error(count, err)
	}
}

func TestSlotsThatGoBadSendAWriteToTheZones(t *testing.T) {
	r := logtest.New(t)
	c := startSlots(r)
	r.Fault = func(crashdisk.Command) error { return crashdisk.ErrMedium }
	if count, err := write(r, c, 0); count != 0 || err != nil {
		t.Fatal(count, err)
	}
	r.Fault = nil
	if mustWrite(t, r, c, 0); r.Tx.Space().Segments.Retired != 1 || r.Tx.Space().Retired(r.UnitOf(0)) {
		t.Errorf("the block is at %d, with %+v", r.PlaceOf(0), r.Tx.Space().Segments)
	}
	r.Check()
}

func startSegments(r *logtest.Rig) *Segments {
	c := NewSegments(policy.Span{To: r.State.OverflowSlot}, r.Tuning)
	r.Must(c.Start(r.Tx))
	return c
}

func TestAPolicyWaitsUntilTheDataOfAutoHasLeft(t *testing.T) {
	r := logtest.New(t)
	startSegments(r)
	r.Append(placer.Small, 100, 1)
	c := startSlots(r)
	if count, err := write(r, c, 0); count != 0 || err != nil || !c.Load(r.Tx).Clean {
		t.Fatal(count, err, c.Load(r.Tx))
	}
	r.Append(placer.Bulk, 100, 1)
	r.Must(r.Tx.Commit())
	mustWrite(t, r, c, 0)
	r.Check()
}

func TestSegmentsAreEvictedAboveTheWatermarkOldestFirst(t *testing.T) {
	r := logtest.New(t)
	c := startSegments(r)
	for b := extent.Block(0); !c.Load(r.Tx).Clean; b++ {
		r.Append(placer.Small, b, 1)
		r.Tx.Space().Tick(1)
	}
	if load := c.Load(r.Tx); load.Fill < r.Tuning.CacheHigh || load.Pressure != 0 || !load.Untidy {
		t.Errorf("%+v", load)
	}
	if job, err := c.Relieve(r.Tx, Full); err != nil || slices.Index(job.Evict, r.UnitOf(0)) != 0 {
		t.Error(job, err)
	}
}

func TestOnlyAnIdleDiskClosesTheOpenSegment(t *testing.T) {
	r := logtest.New(t)
	c := startSegments(r)
	r.Append(placer.Small, 0, 1)
	for _, why := range []Reason{Full, Idle} {
		job, err := c.Relieve(r.Tx, why)
		if closed := r.Tx.Free(placer.Small) == 0; err != nil || job.Done != closed || closed != (why == Idle) {
			t.Errorf("for reason %d: %+v, %v", why, job, err)
		}
	}
}
