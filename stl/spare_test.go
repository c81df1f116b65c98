package stl

import (
	"math"
	"strings"
	"testing"
	"testing/synctest"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/replay/diskmodel"
	"stld/recovery"
	"stld/stl/internal/placer"
	"stld/stl/internal/schedule"
	"stld/stl/internal/space"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// Rule 8: wherever the power is cut on a full volume, and whichever zone then goes bad, writes go on.
func TestFullVolumeOutlivesACutAndABadZone(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		base := fullRig(t, smr, policy)
		overwrite := func(r *rig, writes int) {
			for range writes {
				r.writeBlocks(r.random.Int64N(r.size/blockSize-8), 1+r.random.Int64N(8))
			}
		}
		overwrite(base, 300)
		base.close()
		for seed := range uint64(12) {
			r := base.fork(seed)
			for range 2 {
				r.open()
				r.acceptCrash()
				r.stopAfter(r.random.IntN(400), func() { overwrite(r, 1000) })
				r.cut()
				r.spoilAZone()
			}
			r.open()
			r.acceptCrash()
			overwrite(r, 200)
			r.drain()
			r.expectAll()
			r.kill()
		}
	})
}

// A zone of the reserve goes bad, and the power is cut while compaction is using the other. Any policy may come next.
func TestCutsThatLeaveNoZoneEmpty(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, "auto")
		overwrite := func() {
			for range 200 {
				r.writeBlocks(r.random.Int64N(r.size/blockSize-8), 1+r.random.Int64N(8))
			}
		}
		overwrite()
		r.drain()
		r.restart()
		for r.tx.Space().Zones.Spare() > 1 {
			for zone := range r.tx.Space().FreeZones(0) {
				r.zoned.SetCondition(zone, zbd.ReadOnly)
				break
			}
			r.restart()
		}
		r.must(r.update(func(tx *zonelog.Tx) error { return tx.Close(placer.Moved) }))
		for r.Stats().MovedBytes == 0 {
			o, err := r.await(r.cleaning(schedule.Owed, r.compacting))
			if r.must(err); !o.worked {
				t.Fatal("compaction never took the last zone")
			}
		}
		r.settle()
		r.cut()
		r.settings.Cache.Policy = policy
		if r.open(); r.tx.Space().Zones.Spare() > 0 {
			t.Fatal("the cut left a zone empty")
		}
		overwrite()
		r.drain()
		r.expectAll()
	})
}

// One zone goes bad, clients fill the cache, and then every zone that has room goes bad at once.
func TestFullVolumeOutlivesTheLossOfItsReserve(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		overwrite := func(writes int) {
			for range writes {
				r.writeBlocks(r.random.Int64N(r.size/blockSize/8)*8, 1+r.random.Int64N(4))
			}
		}
		r.close()
		r.spoilAZone()
		r.open()
		overwrite(1000)
		for block := int64(6); block < r.size/blockSize; block += 8 { // room that only compaction can reach
			r.trim(block*blockSize, 2*blockSize)
		}
		r.close()
		r.open()
		for zone := range r.tx.Units().Zones {
			if state := r.tx.Space().State(zone); state == space.Free || state == space.Open {
				r.zoned.SetCondition(zone, zbd.ReadOnly)
			}
		}
		r.kill()
		r.open()
		overwrite(300)
		r.drain()
		r.expectAll()
	})
}

// rest lets the disk be idle until it has nothing to do.
func (r *rig) rest() {
	for r.step(true) {
	}
}

func TestTrimsAloneMoveNoData(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		r.rest()
		before := r.Stats()
		r.plan.limit.Seeks, r.plan.limit.PieceBlocks = 1, math.MaxInt64
		for block := int64(0); block < r.size/blockSize; block += 3 {
			r.trim(block*blockSize, 2*blockSize*min(1, (r.size/blockSize-block)/2))
			r.step(false)
		}
		if r.rest(); r.Stats().MovedBytes != before.MovedBytes || !r.Stats().Trimmed || before.Trimmed {
			t.Fatalf("before %+v\nafter %+v", before, r.Stats())
		}
		r.expectAll()
	})
}

// wide has enough zones for 2% of the volume to be several.
var wide = shape{name: "wide", zones: strings.Repeat("c", 12) + strings.Repeat("s", 300), zoneBlocks: 64}

func TestIdleDiskMakesRoomForABurst(t *testing.T) {
	r := newRig(t, wide, "auto")
	used := r.size / blockSize / 2
	for r.Stats().Compactions < 20 {
		r.writeBlocks(r.random.Int64N(used/8)*8, 8)
	}
	r.rest()
	before := r.Stats()
	for range r.size / blockSize / 50 / 8 {
		r.writeBlocks(r.random.Int64N(used/8)*8, 8)
		r.step(false)
	}
	if r.flush(); r.Stats().MovedBytes != before.MovedBytes {
		t.Fatalf("before %+v\nafter %+v", before, r.Stats())
	}
}

func TestMapOverItsLimitShrinksInTheBackground(t *testing.T) {
	r := newRig(t, shape{zones: strings.Repeat("c", 40) + twentyZones + twentyZones + twentyZones, zoneBlocks: 1024}, "auto")
	for range 30000 {
		r.writeBlocks(r.random.Int64N(r.size/blockSize), 1)
	}
	r.close()
	r.settings.Cache.MemoryLimitBytes = 64 << 10
	r.open()
	if bytes := r.tx.Map().Bytes(); bytes < 96<<10 {
		t.Fatalf("the map has only %d bytes", bytes)
	}
	r.writeBlocks(1, 1)
	if r.settle(); r.Stats().Merges > 0 {
		t.Fatal("the first write waited for merges")
	}
	for r.step(false) {
	}
	if r.expectAll(); r.tx.Map().Bytes() > 64<<10 {
		t.Fatalf("%+v", r.Stats())
	}
}

func TestSpareShrinksTheVolume(t *testing.T) {
	r := blankRig(t, wide, "auto", seeded(t))
	r.formatting.Spare = 0.25
	r.format()
	r.open()
	defer r.kill()
	if want := extent.Block(292 * 3 / 4 * 64); r.tx.Map().Blocks() != want {
		t.Fatalf("%d blocks, want %d", r.tx.Map().Blocks(), want)
	}
}

// Where each victim frees little, a write waits for a few of them, and not until a whole zone is free.
func TestWriteDoesNotWaitForAWholeZone(t *testing.T) {
	r := newRig(t, wide, "auto")
	r.fill()
	for range 1500 {
		before := r.Stats().Compactions
		r.writeBlocks(r.random.Int64N(r.size/blockSize), 1)
		r.must(r.update(r.destager.All))
		if waited := r.Stats().Compactions - before; waited > 4 {
			t.Fatalf("a write of one block waited for %d compactions", waited)
		}
	}
	if r.Stats().Compactions < 20 {
		t.Fatalf("%+v", r.Stats())
	}
}

func TestBackgroundSleepsWhenCleaningCanDoNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := blankRig(t, shape{zones: "cccc" + twentyZones, zoneBlocks: 4096, cacheBlocks: 700}, "auto", seeded(t))
		r.settings.ReadCache.SizeBytes, r.settings.Manual = 0, false
		r.format()
		r.open()
		defer r.kill()
		r.writeBlocks(5, 1)
		r.must(r.update(r.placeAll()))
		synctest.Wait() // it would never return beside a goroutine that spins
		if r.Stats().NeedsCleaning {
			t.Fatalf("%+v", r.Stats())
		}
	})
}

// dryRunVolume fills a volume of many small zones on a device that keeps no data.
func dryRunVolume(t *testing.T, zones int, spare float64) *Volume {
	t.Helper()
	d, err := diskmodel.NewDevice(diskmodel.Layout{ZoneBytes: 4 << 20, Conventional: 4, Sequential: zones}, nil)
	r := rig{TB: t}
	r.must(err)
	d.Remember()
	disks := recovery.Disks{Zoned: d, ZonedName: "disk"}
	_, err = ondisk.Format(ondisk.Disks(disks), ondisk.FormatOptions{Force: true, Spare: spare})
	r.must(err)
	v, err := Open(disks, settingsFor("auto"))
	r.must(err)
	t.Cleanup(func() { r.must(v.Close()) })
	d.Forget()
	data := make([]byte, 1<<20)
	for at := int64(0); at < v.Size(); at += 1 << 20 {
		_, err := v.WriteAt(data, at)
		if r.must(err); at%(3<<20) == 0 {
			r.must(v.Flush())
		}
	}
	return v
}

// The padding of each flush leaves the spare room a block or two in each zone.
func TestRoomThatIsSpreadOverVeryManyZones(t *testing.T) {
	r := rig{TB: t, Volume: dryRunVolume(t, 5000, 0)}
	r.must(r.Drain(t.Context(), func(int, int) {}))
	for at := int64(0); at < r.Size(); at += 64 << 20 {
		_, err := r.WriteAt(make([]byte, blockSize), at)
		r.must(err)
		r.must(r.Flush())
	}
	if r.must(r.Drain(t.Context(), func(int, int) {})); r.Stats().CacheDirtyBytes > 0 {
		t.Fatalf("%+v", r.Stats())
	}
}

// A place in a zone takes more bytes than one in the cache.
func TestDrainKeepsTheMapWithinItsSnapshot(t *testing.T) {
	r := rig{TB: t, random: seeded(t)}
	r.adopt(dryRunVolume(t, 2000, 0.1))
	for range 1000 {
		_, err := r.WriteAt(make([]byte, blockSize), r.random.Int64N(r.Size()/blockSize)*blockSize)
		r.must(err)
	}
	r.must(r.update(r.placeAll()))
	limit := ondisk.SnapshotBytes(r.tx.Map()) + 100
	r.plan.limit.SnapshotBytes = limit
	if r.must(r.Drain(t.Context(), func(int, int) {})); ondisk.SnapshotBytes(r.tx.Map()) > limit {
		t.Fatalf("the snapshot has %d bytes, of %d", ondisk.SnapshotBytes(r.tx.Map()), limit)
	}
}
