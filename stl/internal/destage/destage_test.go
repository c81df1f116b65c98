package destage

import (
	"errors"
	"testing"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// fakeCleaner counts the batches. While short is set, every other look at the map finds it full.
type fakeCleaner struct {
	batches, looks int
	short          bool
}

func (c *fakeCleaner) Wrote(*zonelog.Tx)      { c.batches++ }
func (*fakeCleaner) Changed(int)              {}
func (*fakeCleaner) Diverts(*zonelog.Tx) bool { return false }

func (c *fakeCleaner) CheckMap(*zonelog.Tx) error {
	if c.looks++; c.short && c.looks%2 == 0 {
		return zonelog.MapFull
	}
	return nil
}

// refusingCache takes every run, is full at the first try of each write, and then sends it to the zones.
type refusingCache struct {
	writecache.Cache
	full   bool
	writes int
}

func (*refusingCache) Takes(*zonelog.Tx, extent.Extent, bool) bool { return true }
func (c *refusingCache) BeginWrite(*zonelog.Tx, int32)             { c.full, c.writes = true, c.writes+1 }

func (c *refusingCache) Store(*zonelog.Tx, extent.Extent) (int32, error) {
	if c.full {
		c.full = false
		return 0, zonelog.CacheFull
	}
	return 0, nil
}

func newDestager(t *testing.T) (*logtest.Rig, *Destager, *fakeCleaner) {
	r, cleaner := logtest.New(t), &fakeCleaner{}
	cache := writecache.NewSegments(policy.Span{To: r.State.OverflowSlot}, r.Tuning)
	r.Must(cache.Start(r.Tx))
	d, err := New(r.Tx, cache, cleaner, r.Tuning)
	r.Must(err)
	return r, d, cleaner
}

// persist runs a change until it meets no shortage, and counts those. The volume must be whole after each.
func persist(t *testing.T, r *logtest.Rig, change func() error) (shortages int) {
	for ; shortages < 100; shortages++ {
		err := change()
		r.Check()
		if _, short := errors.AsType[zonelog.Shortage](err); !short {
			r.Must(err)
			return shortages
		}
	}
	t.Fatal("the change does not end")
	return 0
}

func TestABatchGoesOnWhereAShortageStoppedIt(t *testing.T) {
	r, d, cleaner := newDestager(t)
	for i := range extent.Block(20) { // more than a segment
		r.Stage(30*i, 1)
	}
	cleaner.short = true
	if err := d.All(r.Tx); !errors.Is(err, zonelog.MapFull) || r.PlaceOf(0) == extent.None || r.Log.Staging().Blocks != 20 {
		t.Fatalf("%v, with %+v", err, r.Log.Staging())
	}
	first := r.PlaceOf(0)
	r.Stage(30*19, 1) // a block that is still to be placed
	persist(t, r, func() error { return d.Half(r.Tx, zonelog.StageLimit{}) })
	if r.PlaceOf(0) != first || cleaner.batches != 1 || r.Log.Staging().Blocks != 1 || r.Tx.Map().Total().Stored != 20 {
		t.Errorf("block 0 went from %d to %d in %d batches, with %+v", first, r.PlaceOf(0), cleaner.batches, r.Log.Staging())
	}
}

func TestTheCacheIsOfferedEachWriteOnce(t *testing.T) {
	r, d, cleaner := newDestager(t)
	cache := &refusingCache{Cache: d.cache}
	d.cache = cache
	for _, b := range []extent.Block{200, 7, 100} {
		r.Stage(b, 2)
	}
	cleaner.short = true
	shortages := persist(t, r, func() error { return d.All(r.Tx) })
	if total := r.Tx.Map().Total(); shortages <= 3 || cache.writes != 3 || total.Stored != 6 || total.Cached != 0 || r.Log.Staging().Blocks != 0 {
		t.Errorf("%d shortages and %d offers left %+v", shortages, cache.writes, total)
	}
}

func TestHalfLeavesTheNewerWrites(t *testing.T) {
	r, d, _ := newDestager(t)
	for i := range extent.Block(8) {
		r.Stage(100-10*i, 1)
	}
	r.Must(d.Half(r.Tx, zonelog.StageLimit{Writes: 8, Blocks: 100}))
	if !r.PlaceOf(70).Cached() || r.PlaceOf(60) != extent.None || r.Log.Staging().Blocks != 4 {
		t.Errorf("the map has %v", r.Extents(0, 101))
	}
	r.Check()
}

func TestWritesOutOfOrderBecomeOneExtent(t *testing.T) {
	r, d, _ := newDestager(t)
	for _, b := range r.Random.Perm(16) {
		r.Stage(extent.Block(b), 1)
	}
	r.Stage(3, 1)
	r.Must(d.All(r.Tx))
	if got := r.Extents(0, 16); len(got) != 1 || got[0].Place < extent.FirstZoned || d.HitBlocks() != 1 {
		t.Errorf("the map has %v, after %d hits", got, d.HitBlocks())
	}
	r.Check()
}

func TestOnlyALongStreamIsWrittenDirectly(t *testing.T) {
	r, d, cleaner := newDestager(t)
	if direct, err := d.Admit(r.Tx, blockio.Run{Data: make([]byte, 4096)}); direct != nil || err != nil {
		t.Fatal(direct, err)
	}
	r.Append(placer.Bulk, 300, 10) // the zone then ends before the stream gets one of its own
	long := int32(r.Tx.Placer().LongBlocks())
	for b := int32(0); b < long; b += 8 {
		r.Stage(extent.Block(b), 8)
		r.Must(d.All(r.Tx))
	}
	fits := r.Tx.Free(placer.Bulk)
	direct, err := d.Admit(r.Tx, blockio.Run{Start: extent.Block(long), Data: r.Fresh(extent.Block(long), fits+1)})
	if direct == nil {
		t.Fatal("it is refused:", err)
	}
	cleaner.short, cleaner.looks = true, 0
	if err := d.Place(r.Tx, direct); !errors.Is(err, zonelog.MapFull) {
		t.Fatal(err)
	}
	if from, to := direct.Left(); from != extent.Block(long+fits) || to != from+1 {
		t.Fatalf("%d to %d are left", from, to)
	}
	r.Must(d.Place(r.Tx, direct))
	r.Check()
}
