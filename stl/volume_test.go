package stl

import (
	"errors"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"stld/internal/crashdisk"
	"stld/stl/internal/cleaner"
)

// roomy has zones of 4 MiB, the smallest that users have.
var roomy = shape{name: "roomy", zones: "cccccc" + twentyZones, zoneBlocks: 1024}

func TestBadRequests(t *testing.T) {
	r := newRig(t, smr, "auto")
	for _, c := range [][2]int64{{-512, 512}, {r.size, 512}, {r.size - 512, 1024}, {100, 512}, {0, 100}, {1 << 62, 512}} {
		_, readErr := r.ReadAt(make([]byte, c[1]), c[0])
		_, writeErr := r.WriteAt(make([]byte, c[1]), c[0])
		for _, err := range []error{readErr, writeErr, r.Trim(c[0], c[1])} {
			r.expectError(err, syscall.EINVAL, "sectors")
		}
	}
	v := r.Volume
	r.close()
	_, err := v.ReadAt(make([]byte, 512), 0)
	r.expectError(errors.Join(err, v.Close()), syscall.ESHUTDOWN, "closed")
}

func TestReadOnlyWritesNothing(t *testing.T) {
	for _, s := range shapes {
		r := usedRig(t, s, "auto")
		r.writeBlocks(3, 1)
		r.flush()
		r.cut()
		r.settings.ReadOnly, r.settings.Manual = true, false
		states := len(r.store.states)
		r.untouched(func() {
			r.open()
			r.expectAll()
			_, err := r.WriteAt(make([]byte, blockSize), 0)
			r.expectError(err, syscall.EROFS, "read-only")
			r.expectError(r.Trim(0, blockSize), syscall.EROFS, "read-only")
			r.flush()
			r.close()
		})
		if len(r.store.states) != states {
			t.Fatal("the store was changed")
		}
	}
}

func TestStreamsAreWrittenOnce(t *testing.T) {
	const streams, request, each = 3, 64, 4 * 1024
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := newRig(t, roomy, policy)
		for pass := range 2 { // on an empty volume, then over data
			before := r.Stats()
			for i := range int64(streams * each / request) {
				// Each stream's requests come in swapped pairs.
				r.writeBlocks(i%streams*each+(i/streams^1)*request, request)
				r.step(false)
			}
			r.drain()
			after := r.Stats()
			if ratio := float64(after.DeviceWrittenBytes-before.DeviceWrittenBytes) / (streams * each * blockSize); ratio > 1.1+0.1*float64(pass) { // over data, a disk this small must compact
				t.Errorf("pass %d wrote %.2f times the data", pass, ratio)
			}
		}
		r.expectAll()
	})
}

func TestWhatLeavesTheCacheIsAppended(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := newRig(t, smr, policy)
		for _, block := range []int64{3, 20, 41, 4} {
			r.writeBlocks(block, 1)
			r.drain()
		}
		if r.expectAll(); r.Stats().ZoneRewrites != 0 || r.Stats().CacheDirtyBytes != 0 || r.Stats().MovedBytes > 8*blockSize {
			t.Fatalf("%+v", r.Stats())
		}
	})
}

func TestTrimsGiveZonesBack(t *testing.T) {
	r := fullRig(t, smr, "auto")
	before := r.Stats()
	for _, part := range []int64{2, 0, 3, 1} {
		r.trim((64+32*part)*blockSize, 32*blockSize)
	}
	r.drain()
	if after := r.Stats(); after.FreeZones <= before.FreeZones || after.MovedBytes != before.MovedBytes {
		t.Fatalf("before %+v\nafter %+v", before, after)
	}
	if run, data, err := r.Allocated(64*blockSize, r.size/2); run != 128*blockSize || data || err != nil {
		t.Fatal(run, data, err)
	}
}

// Rule 3, and more: the write comes while the cleaner is inside a device command, and is answered then.
func TestWriteDuringCleaningWins(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		for _, block := range []int64{2, 30, 60} {
			r.writeBlocks(block, 1)
		}
		r.settle()
		r.reclaimer.PlanMerges([]cleaner.Job{{Band: 0}})
		for inside := false; r.reclaimer.Merging(); {
			r.zoned.Hook = func(c crashdisk.Command) error {
				if !inside && c.Done && c.Kind != crashdisk.Flush {
					inside = true
					r.writeBlocks(30, 1)
					r.expect(0, 64*blockSize)
					inside = false
				}
				return nil
			}
			r.clean(r.merging)
			r.zoned.Hook = nil
			r.writeBlocks(60, 1) // in place, under a paper's policy
			r.settle()
			r.expectAll()
		}
		r.drain()
		r.cut()
		r.open()
		r.expectAll()
	})
}

// Rule 2: neither a slot nor a zone is reused, or overwritten, under a read.
func TestSlowReadKeepsItsData(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, block := range []int64{5, 100} { // in the cache, and at home
			synctest.Test(t, func(t *testing.T) {
				r := fullRig(t, smr, policy)
				r.writeBlocks(5, 1)
				r.settle()
				at, want, release := r.deviceBlock(block)*blockSize, r.current[block][0], make(chan struct{})
				var once sync.Once
				r.zoned.Hook = func(c crashdisk.Command) error {
					hold := false
					if once.Do(func() { hold = c.Offset == at }); hold {
						<-release
					}
					return nil
				}
				var both sync.WaitGroup
				data := make([]byte, blockSize)
				both.Go(func() { _, _ = r.ReadAt(data, block*blockSize) })
				synctest.Wait()
				both.Go(func() {
					r.writeBlocks(5, 1) // in place, under a paper's policy
					r.must(r.update(r.destager.All))
					r.trim(0, r.size)
					r.drain()
					for other := range int64(200) {
						r.writeBlocks(300+2*other, 1)
					}
				})
				synctest.Wait()
				close(release)
				both.Wait()
				if got, whole := versionOf(data, block*blockSize); !whole || got != want {
					t.Fatalf("block %d: read write %d (whole: %t), want %d", block, got, whole, want)
				}
			})
		}
	})
}

func TestFlushesShareACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, roomy, "auto")
		release := make(chan struct{})
		r.zoned.Hook = func(crashdisk.Command) error { <-release; return nil }
		var flushes sync.WaitGroup
		for block := range int64(20) {
			r.writeBlocks(block*9, 1)
			flushes.Go(func() { _ = r.Flush() })
			synctest.Wait()
		}
		close(release)
		if flushes.Wait(); r.Stats().Commits != 2 {
			t.Fatalf("%d commits", r.Stats().Commits)
		}
		r.cut()
		r.open()
		r.expectAll()
	})
}

func TestIdleDiskIsCleanedAndThenLeftAlone(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		synctest.Test(t, func(t *testing.T) {
			r := fullRig(t, smr, policy)
			r.close()
			r.settings.Manual, r.settings.CheckpointEvery, r.settings.Cache.IdleAfter = false, 30*time.Second, 2*time.Second
			r.open()
			for block := range int64(40) {
				r.writeBlocks(block*3, 1)
			}
			time.Sleep(time.Second)
			if r.Stats().CacheDirtyBytes == 0 {
				t.Fatal("cleaned before the disk was idle")
			}
			time.Sleep(time.Minute)
			keepsHot := policy == "pore" || policy == "amphisbaena"
			if stats := r.Stats(); keepsHot && stats.CacheDirtyBytes == 0 || !keepsHot && stats.CacheFill > r.tuning.CacheIdle {
				t.Fatalf("%+v", stats)
			}
			synctest.Wait()
			r.zoned.Hook = func(c crashdisk.Command) error { t.Errorf("an idle disk was sent %c", c.Kind); return nil }
			time.Sleep(time.Hour)
			r.cut()
			r.zoned.Hook, r.settings.Manual = nil, true
			r.open()
			r.expectAll()
		})
	})
}

func TestMemoryLimitBoundsTheMap(t *testing.T) {
	forPolicies(t, []string{"auto", "hswd"}, func(t *testing.T, policy string) {
		r := newRig(t, shape{zones: strings.Repeat("c", 40) + twentyZones + twentyZones + twentyZones, zoneBlocks: 512}, policy)
		r.close()
		r.settings.Cache.MemoryLimitBytes, r.settings.Cache.UCache.BucketBytes = 64<<10, blockSize
		r.open()
		r.writeBlocks(0, r.size/blockSize)
		for i := range 26000 {
			if block := r.random.Int64N(r.size / blockSize); i%4 == 0 {
				r.trim(block*blockSize, blockSize)
			} else {
				r.writeBlocks(block, 1)
			}
			if bytes := r.tx.Map().Bytes(); bytes > 64<<10+8<<10 {
				t.Fatalf("the map has %d bytes", bytes)
			}
		}
		if r.expectAll(); r.Stats().Merges == 0 {
			t.Fatal("the limit was never reached")
		}
	})
}

func TestRequestsDoNotAllocate(t *testing.T) {
	r := newRig(t, roomy, "auto")
	data := make([]byte, blockSize)
	if allocations := testing.AllocsPerRun(50, func() {
		_, _ = r.WriteAt(data, 0)
		_, _ = r.ReadAt(data, 0)
		_, _ = r.ReadAt(data, 99*blockSize)
	}); allocations > 0 {
		t.Fatalf("%v allocations", allocations)
	}
}

// Whichever of the two wins, a flush keeps it.
func TestWriteBesideATrimOfItsBlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, smr, "auto")
		for at := int64(0); at < 24; at += 4 {
			r.unflushed.Store(0) // so that all is staged
			r.writeBlocks(at, 4)
		}
		var once sync.Once
		var writer sync.WaitGroup
		r.zoned.Hook = func(crashdisk.Command) error {
			once.Do(func() {
				writer.Go(func() { _, _ = r.WriteAt(stamped(23*blockSize, blockSize, 99), 23*blockSize) })
				synctest.Wait()
			})
			return nil
		}
		r.trim(23*blockSize, blockSize)
		writer.Wait()
		r.flush()
		r.accept(func(int64) []content { return []content{{99, 99, 99, 99, 99, 99, 99, 99}} })
		r.cut()
		r.open()
		r.expectAll()
	})
}
