package reclaim

import (
	"errors"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

type rig struct {
	*logtest.Rig
	*Reclaimer
	t *testing.T
}

func newRig(t *testing.T) rig {
	r := logtest.New(t)
	r.Tuning.ScanExtents = 1 // each pass over the map is left to Read
	cache := writecache.NewSegments(policy.Span{To: r.State.OverflowSlot}, r.Tuning)
	r.Must(cache.Start(r.Tx))
	reclaimer, err := New(r.Log, r.Tx, cache, NewMapLimit(&r.State.Layout, 0, 1<<30, r.Tuning), r.Tuning)
	r.Must(err)
	return rig{r, reclaimer, t}
}

// run works until a goal has nothing to do, and calls between after each step. No step that has the Tx may read.
func (r rig) run(goal Goal, between func()) {
	r.t.Helper()
	for range 10_000 {
		worked, err := true, error(nil)
		if r.Reading() {
			err = r.Read(1)
		} else if reads := r.Commands(crashdisk.Read, func() { worked, err = r.Step(r.Tx, goal) }); len(reads) > 0 {
			r.t.Fatalf("a step read %v", reads)
		}
		if r.Must(err); !worked {
			return
		}
		between()
	}
	r.t.Fatal("the work does not end")
}

func nothing() {}

func (r rig) emptying(zone int) Goal {
	return func(tx *zonelog.Tx) (bool, error) {
		if tx.Space().Live(zone) == 0 {
			return false, nil
		}
		return r.Compact(tx, 1)
	}
}

func TestCompactionLosesNoChangeBetweenItsSteps(t *testing.T) {
	r := newRig(t)
	for range 10 {
		zone := r.Zone(0, 50)
		r.run(r.emptying(zone), func() {
			if b := extent.Block(r.Random.IntN(50)); r.Random.IntN(2) == 0 {
				r.Append(placer.Bulk, b, 1)
			} else {
				r.Trim(b, 1)
			}
		})
		if r.Check(); r.Tx.Space().Live(zone) > 0 {
			t.Fatal("the zone was not emptied")
		}
	}
	if s := r.Status(r.Tx); s.Compactions < 10 || s.MovedBlocks == 0 {
		t.Errorf("%+v", s)
	}
}

func TestABadSectorCostsOnlyItsBlocks(t *testing.T) {
	r := newRig(t)
	zone := r.Zone(0, 50)
	r.Disk.Tear(r.SectorOf(5))
	r.run(r.emptying(zone), func() {
		if r.movedBlocks > 0 && !r.PlaceOf(5).IsLost() {
			t.Fatal("cleaning went on before the loss was recorded")
		}
	})
	r.Check(4, 5)
}

func TestCompactLeavesAZoneThatIsTooLive(t *testing.T) {
	r := newRig(t)
	full, sparse := r.Zone(0, 50), r.Zone(64, 10)
	r.run(func(tx *zonelog.Tx) (bool, error) { return r.Compact(tx, 0.5) }, nothing)
	if s := r.Tx.Space(); s.Live(full) != 50 || s.Live(sparse) != 0 {
		t.Errorf("the zones have %d and %d blocks", s.Live(full), s.Live(sparse))
	}
}

func TestAWriteThatWaitsGetsSpace(t *testing.T) {
	r := newRig(t)
	for b := extent.Block(0); !r.Tx.Short(); b += 32 {
		r.Zone(b, 32)
	}
	if _, _, err := r.Tx.ForMoves(); !errors.Is(err, zonelog.NoFreeSpace) {
		t.Fatal(err)
	}
	if r.Status(r.Tx).Due {
		t.Error("cleaning is due though no client has written")
	}
	if r.Wrote(r.Tx); !r.Status(r.Tx).Due {
		t.Error("no cleaning is due")
	}
	r.run(r.Relieve(zonelog.NoFreeSpace), nothing)
	if _, blocks, err := r.Tx.ForMoves(); blocks == 0 || err != nil || r.Tx.Scarce() {
		t.Errorf("%d blocks are free, and scarce is %t: %v", blocks, r.Tx.Scarce(), err)
	}
	r.Check()
}

func TestTrimsAfterABurstMoveNothingUntilAClientWrites(t *testing.T) {
	const bands, blocks = 12, 60
	r := newRig(t)
	r.Tuning.MaxAheadShare = 1
	for band := range extent.Block(bands) {
		r.Zone(band*64, blocks)
	}
	r.Wrote(r.Tx)
	r.ExpectBurst(r.Tx, bands*blocks)
	for band := range extent.Block(bands) {
		r.Trim(band*64, blocks/2)
	}
	if r.run(r.Ahead, nothing); r.movedBlocks > 0 {
		t.Errorf("trims moved %d blocks", r.movedBlocks)
	}
	r.Wrote(r.Tx)
	if r.run(r.Ahead, nothing); r.movedBlocks == 0 {
		t.Error("nothing was prepared for the next burst")
	}
	r.Check()
}

func TestAFullMapIsMerged(t *testing.T) {
	r := newRig(t)
	for _, b := range r.Random.Perm(60) {
		r.Append(placer.Bulk, extent.Block(b), 1)
	}
	r.mapLimit.Bytes = r.Tx.Map().Bytes()
	if err := r.CheckMap(r.Tx); !errors.Is(err, zonelog.MapFull) {
		t.Fatal(err)
	}
	r.run(r.Relieve(zonelog.MapFull), nothing)
	if err := r.CheckMap(r.Tx); err != nil || r.movedBlocks == 0 {
		t.Errorf("%d blocks were moved: %v", r.movedBlocks, err)
	}
	r.Check()
}

func TestASpotThatIsSlowToReadIsMergedWithinItsShare(t *testing.T) {
	for _, c := range []struct {
		name           string
		seconds, share float64
		want           int64
	}{{"fast enough", 1, 1, 0}, {"slow", 0.001, 100, 2}, {"slow, with no time to spare", 0.001, 0.0001, 1}} {
		r := newRig(t)
		r.Tuning.ScanExtents, r.Tuning.SpotSeconds, r.Tuning.SpotShare = 1000, c.seconds, c.share
		for _, b := range r.Random.Perm(60) {
			r.Append(placer.Bulk, extent.Block(b), 1)
		}
		r.Must(r.Tx.Close(placer.Bulk))
		for range 2 {
			r.run(r.emptying(r.Zone(128, 20)), nothing)
			r.run(r.Due, nothing)
		}
		if s, left := r.Status(r.Tx), len(r.Extents(0, 60)); s.Spots != c.want || s.Merges != 0 || c.want > 0 && left > 50 {
			t.Errorf("%s: %d extents are left; %+v", c.name, left, s)
		}
		r.Check()
	}
}

func TestAWriteIntoAHoleThatIsBeingFilledWins(t *testing.T) {
	r := newRig(t)
	r.Zone(0, 2)
	r.Zone(10, 2)
	r.PlanMerges([]cleaner.Job{{Fill: true}})
	r.run(func(tx *zonelog.Tx) (bool, error) {
		if !r.Merging() {
			return false, nil
		}
		return true, r.Merge(tx)
	}, func() {
		if r.move != nil && r.PlaceOf(5) == extent.None {
			r.Append(placer.Bulk, 5, 1)
		}
	})
	if r.Check(); r.Tx.Map().Total().Stored != 12 || r.UnitOf(5) == r.UnitOf(4) {
		t.Errorf("the map has %v", r.Extents(0, 12))
	}
}

func TestDrainEmptiesTheCacheDurably(t *testing.T) {
	r := newRig(t)
	for range 30 {
		r.Append(placer.Small, extent.Block(r.Random.IntN(300)), 1)
	}
	r.Must(r.Tx.Commit())
	drain, err := BeginDrain(r.Tx)
	r.Must(err)
	r.run(func(tx *zonelog.Tx) (bool, error) { return r.Drain(tx, drain) }, nothing)
	if done, total := drain.Progress(); done != total || total == 0 || r.AfterCut().Map.Total().Cached > 0 {
		t.Errorf("%d of %d bands are done, and %d blocks are cached", done, total, r.AfterCut().Map.Total().Cached)
	}
	r.Check()
}

func TestAFullSnapshotIsDueThoughNoClientWrote(t *testing.T) {
	r := newRig(t)
	r.Append(placer.Moved, 0, 1)
	r.mapLimit.SnapshotBytes = ondisk.SnapshotBytes(r.Tx.Map())
	if !r.Status(r.Tx).Due {
		t.Error("nothing is due")
	}
}
