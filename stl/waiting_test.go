package stl

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// longest runs a request every 100 ms until done holds, and returns the longest that one took.
func longest(request func(), done func() bool) (worst time.Duration) {
	for !done() {
		began := time.Now()
		request()
		worst = max(worst, time.Since(began))
		time.Sleep(100 * time.Millisecond)
	}
	return worst
}

// A drive takes seconds for each read of a bad sector, and nothing else gets its head meanwhile.
func TestBadSectorIsTriedAFewTimesWithOthersInBetween(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, v, drive := agedObjects(t)
		time.Sleep(time.Minute)
		o.answered(v.inspect(func(tx *zonelog.Tx) error {
			first := extent.Block(o.live[0] * objectBytes / blockSize)
			zone, position := tx.Units().Of(tx.Map().At(first+9, first+10).Place)
			drive.mu.Lock()
			defer drive.mu.Unlock()
			drive.badFrom = int64(zone)*feltZoneBytes + int64(ondisk.SectorsFor(position, true))*blockSize
			drive.badTo = drive.badFrom + blockSize
			return nil
		}))
		o.answered(v.StartScrub(false))
		random := seeded(t)
		worst := longest(func() { o.sync(random) }, func() bool { return v.Stats().LostBytes == 2*blockSize })
		o.answered(v.StopScrub(false))
		drive.mu.Lock()
		defer drive.mu.Unlock()
		if drive.badHits > 7 || worst > 2*badSectorTime+time.Second {
			t.Fatalf("the sector was read %d times, and a flush took %v", drive.badHits, worst)
		}
	})
}

// holdRead makes the first read of a block of the zoned device hang until the result is called.
func (r *rig) holdRead(block int64) (release func()) {
	released, held := make(chan struct{}), atomic.Bool{}
	r.zoned.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Read && c.Offset <= block*blockSize && block*blockSize < c.Offset+c.Length && !held.Swap(true) {
			<-released
		}
		return nil
	}
	return func() { close(released) }
}

// Each of these would hang, and synctest would say so.
func TestRequestsDoNotWaitForAnothersRead(t *testing.T) {
	for name, slow := range map[string]func(r *rig){
		"a client's": func(r *rig) { _, _ = r.ReadAt(make([]byte, blockSize), 100*blockSize) },
		"cleaning's": func(r *rig) { r.merge(1) },
		"a scrub's":  func(r *rig) { r.scrub(false) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := fullRig(t, smr, "auto")
				release := r.holdRead(r.deviceBlock(100))
				var reader sync.WaitGroup
				reader.Go(func() { slow(r) })
				synctest.Wait()
				r.trim(64*blockSize, 2*64*blockSize) // which frees the zone that is being read
				r.write(300*blockSize+SectorSize, SectorSize)
				r.writeBlocks(100, 1)
				r.flush()
				r.settle()
				r.expect(300*blockSize+SectorSize, SectorSize)
				release()
				reader.Wait()
				r.expectAll()
			})
		})
	}
}

func TestReadOfASectorDoesNotWaitForWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := fullRig(t, smr, "auto")
		release := make(chan struct{})
		r.zoned.Hook = func(c crashdisk.Command) error {
			if c.Kind == crashdisk.Write {
				<-release
			}
			return nil
		}
		var writers sync.WaitGroup
		for i := range int64(200) {
			writers.Go(func() { _, _ = r.WriteAt(make([]byte, SectorSize), (200+i)*blockSize) })
		}
		synctest.Wait()
		r.expect(SectorSize, SectorSize)
		close(release)
		writers.Wait()
	})
}

func TestReadCacheThatTakesNoWritesIsDropped(t *testing.T) {
	r := fullRig(t, hybrid, "auto")
	lines := map[int64]bool{}
	r.cache.Hook = func(c crashdisk.Command) error {
		if c.Kind != crashdisk.Write {
			return nil
		}
		lines[c.Offset] = true
		return crashdisk.ErrMedium
	}
	for range 20 {
		for block := range int64(30) {
			r.expect(block*2*blockSize, blockSize)
			r.step(false)
		}
	}
	if stats := r.Stats(); len(lines) != 1 || stats.ReadCacheFailure == nil || stats.Failure != nil || !strings.Contains(r.logged.String(), "read cache is off") {
		t.Fatalf("%d lines were tried; %+v", len(lines), stats)
	}
}

// After a drive has dropped writes, Linux may refuse all others to those zones until it has reset them.
func TestZoneWithAStaleWritePointerIsNotRetired(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.writeBlocks(0, 20)
	r.restart()
	zones, err := zbd.Zones(r.zoned)
	r.must(err)
	refused, zoneBytes := 0, r.zoned.Geometry().ZoneBytes
	r.zoned.Hook = func(c crashdisk.Command) error {
		switch z := &zones[c.Offset/zoneBytes]; {
		case c.Kind == crashdisk.Reset:
			z.Condition = zbd.Empty
		case c.Kind == crashdisk.Write && (z.Condition == zbd.Opened || z.Condition == zbd.Closed):
			refused++
			return crashdisk.ErrMedium
		}
		return nil
	}
	for range 600 {
		r.writeBlocks(r.random.Int64N(r.size/blockSize-8), 8)
	}
	if r.expectAll(); refused == 0 || refused > 20 || r.Stats().RetiredZones > 0 {
		t.Fatalf("%d writes were refused; %+v", refused, r.Stats())
	}
}

// A zone is freed under a read, or between two reads of cleaning. It is not reset under the one, nor read by the other, even when no other is free.
func TestReadsOfAFreedZone(t *testing.T) {
	t.Run("a client's", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := fullRig(t, smr, "auto")
			want, data := r.current[100][0], make([]byte, blockSize)
			release := r.holdRead(r.deviceBlock(100))
			var both sync.WaitGroup
			both.Go(func() { _, _ = r.ReadAt(data, 100*blockSize) })
			synctest.Wait()
			r.trim(0, r.size)
			r.drain()
			r.zoned.Hook = nil
			both.Go(func() {
				r.fill()
				for range 300 { // until the zone is the only free one
					r.writeBlocks(r.random.Int64N(r.size/blockSize-8), 8)
				}
			})
			synctest.Wait()
			release()
			both.Wait()
			if got, whole := versionOf(data, 100*blockSize); !whole || got != want {
				t.Fatalf("read write %d (whole: %t), want %d", got, whole, want)
			}
		})
	})
	t.Run("cleaning's", func(t *testing.T) {
		r := fullRig(t, smr, "auto")
		r.reclaimer.PlanMerges([]cleaner.Job{{Band: 1, Fill: true}})
		for !r.reclaimer.Reading() {
			_, err := r.await(r.cleaning(schedule.Owed, r.merging))
			r.must(err)
		}
		r.trim(0, r.size)
		r.settle()
		r.must(r.update(func(tx *zonelog.Tx) (err error) {
			for worked := true; worked && err == nil; {
				worked, err = tx.ResetZone()
			}
			return err
		}))
		r.clean(r.merging)
		r.expectAll()
	})
}

// Rule 3, where the map does not show the write.
func TestOverwriteInPlaceBetweenReadAndRelocation(t *testing.T) {
	r := fullRig(t, smr, "hswd")
	r.writeBlocks(2, 1)
	r.settle()
	slot := r.tx.Map().At(2, 3)
	r.reclaimer.PlanMerges([]cleaner.Job{{Band: 0}})
	for r.tx.Map().At(2, 3) == slot {
		r.writeBlocks(2, 1)
		r.settle()
		o, err := r.await(r.cleaning(schedule.Owed, r.merging))
		if r.must(err); !o.worked {
			break
		}
	}
	r.expectAll()
}
