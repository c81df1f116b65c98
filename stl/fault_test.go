package stl

import (
	"cmp"
	"errors"
	"strings"
	"syscall"
	"testing"

	"stld/internal/crashdisk"
	"stld/metadata"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

func fullRig(t *testing.T, s shape, policy string) *rig {
	r := newRig(t, s, policy)
	r.fill()
	return r
}

// settle destages, makes the map durable and checkpoints it.
func (r *rig) settle() {
	r.must(r.update(r.placeAll()))
	r.must(r.Checkpoint())
}

func (r *rig) expectError(err, want error, words string) {
	r.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), words) {
		r.Fatalf("got %v; want %v with %q", err, want, words)
	}
}

// expectLost checks that just these blocks give EIO, and that all others are right.
func (r *rig) expectLost(lost func(block int64) bool) {
	r.Helper()
	for block := range r.size / blockSize {
		if !lost(block) {
			r.expect(block*blockSize, blockSize)
		} else if _, err := r.ReadAt(make([]byte, blockSize), block*blockSize); !errors.Is(err, syscall.EIO) {
			r.Fatalf("block %d: got %v, want EIO", block, err)
		}
	}
}

// failReads makes the zoned device's blocks unreadable until they are written.
func (r *rig) failReads(blocks ...int64) {
	bad := map[int64]bool{}
	for _, block := range blocks {
		bad[block] = true
	}
	r.zoned.Hook = func(c crashdisk.Command) error {
		for block := c.Offset / blockSize; block < (c.Offset+c.Length)/blockSize; block++ {
			if c.Kind == crashdisk.Write {
				delete(bad, block)
			} else if bad[block] {
				return crashdisk.ErrMedium
			}
		}
		return nil
	}
}

// deviceBlock finds a block's newest copy on the zoned device, by its contents.
func (r *rig) deviceBlock(block int64) (found int64) {
	r.tx.ForgetReads()
	r.zoned.Hook = func(c crashdisk.Command) error { found = cmp.Or(found, c.Offset/blockSize); return nil }
	r.expect(block*blockSize, blockSize)
	r.zoned.Hook = nil
	r.tx.ForgetReads()
	if found == 0 {
		r.Fatalf("block %d was not read from the disk", block)
	}
	return found
}

// scrub runs a whole one.
func (r *rig) scrub(addChecksums bool) Scrub {
	r.Helper()
	r.must(r.StartScrub(addChecksums))
	for r.Stats().Scrub.Running {
		r.step(false)
	}
	return r.Stats().Scrub
}

// clean does a run towards a goal.
func (r *rig) clean(goal reclaim.Goal) bool {
	r.Helper()
	worked, err := r.run(r.cleaning(schedule.Owed, goal))
	r.must(err)
	return worked
}

func (r *rig) compacting(tx *zonelog.Tx) (bool, error) { return r.reclaimer.Compact(tx, 1) }

func (r *rig) merging(tx *zonelog.Tx) (bool, error) {
	if !r.reclaimer.Merging() {
		return false, nil
	}
	return true, r.reclaimer.Merge(tx)
}

// merge rewrites a band.
func (r *rig) merge(band int) { r.mergeJob(cleaner.Job{Band: band, Fill: true}) }

func (r *rig) mergeJob(job cleaner.Job) {
	r.Helper()
	for r.clean(r.merging) {
	}
	r.reclaimer.PlanMerges([]cleaner.Job{job})
	for r.clean(r.merging) {
	}
}

func TestReadError(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		const inZone, cached = 90, 70
		r.writeBlocks(cached, 1)
		r.settle()
		r.failReads(r.deviceBlock(inZone), r.deviceBlock(cached))
		// The block before shares the sector.
		lost := func(block int64) bool { return block == inZone || block == inZone-1 || block == cached }
		if r.expectLost(lost); r.Stats().LostBytes != 0 {
			t.Fatal("a client's read gave blocks up")
		}

		r.merge(1)
		r.settle()
		r.zoned.Hook = nil
		r.cut()
		r.open()
		if r.expectLost(lost); r.Stats().LostBytes != 3*blockSize {
			t.Fatalf("%d bytes are lost", r.Stats().LostBytes)
		}
		r.merge(1) // they stay lost through another rewrite
		r.expectLost(lost)
		_, err := r.WriteAt(make([]byte, SectorSize), inZone*blockSize)
		r.expectError(err, syscall.EIO, "lost")
		r.close()
		if report := r.check(); report.Sound || len(report.InDoubt) != 2 || report.InDoubt[0].OffsetBytes != cached*blockSize {
			t.Fatalf("%+v", report)
		}

		r.open()
		r.writeBlocks(inZone-1, 2)
		r.trim(cached*blockSize, blockSize)
		r.drain()
		r.expectAll()
		r.close()
		r.expectSound()
	})
}

func TestZoneWriteErrors(t *testing.T) {
	faults := map[string]func(r *rig, zone int, c crashdisk.Command) bool{
		"nothing written": func(_ *rig, _ int, c crashdisk.Command) bool { return !c.Done },
		"all written":     func(_ *rig, _ int, c crashdisk.Command) bool { return c.Done },
		"read-only": func(r *rig, zone int, c crashdisk.Command) bool {
			r.zoned.SetCondition(zone, zbd.ReadOnly)
			return true
		},
	}
	forEachPolicy(t, func(t *testing.T, policy string) {
		for name, fault := range faults {
			r := fullRig(t, smr, policy)
			r.trim(0, 2*64*blockSize)
			writes, met := 0, 0
			r.zoned.Hook = func(c crashdisk.Command) error {
				zone := int(c.Offset / r.zoned.Geometry().ZoneBytes)
				if c.Kind != crashdisk.Write && c.Kind != crashdisk.Reset || zone < 4 || met == 4 {
					return nil
				}
				if writes++; writes > 25 && fault(r, zone, c) {
					writes, met = 0, met+1
					return crashdisk.ErrMedium
				}
				return nil
			}
			for range 600 {
				r.act()
			}
			r.drain()
			r.expectAll()
			if retired := r.Stats().RetiredZones; met != 4 || name == "read-only" && retired != 4 {
				t.Fatalf("%s: %d faults, %d retired zones", name, met, retired)
			}
			r.cut()
			r.open()
			r.expectAll()
		}
	})
}

func TestZoneGoesOffline(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		r.writeBlocks(128, 8)
		r.settle()
		zone := r.unitOf(150)
		lost := r.blocksIn(zone)
		r.zoned.SetCondition(zone, zbd.Offline)
		r.tx.ForgetReads()
		r.expectLost(lost)
		r.scrub(false)
		r.expectLost(lost)
		for range 3 {
			r.fill()
		}
		if r.expectAll(); r.Stats().RetiredZones != 1 {
			t.Fatalf("%d zones are retired", r.Stats().RetiredZones)
		}
	})
}

func TestNoZoneTakesWrites(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.writeBlocks(3, 1)
	r.flush()
	r.zoned.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Write && c.Offset >= 4*r.zoned.Geometry().ZoneBytes {
			return crashdisk.ErrMedium
		}
		return nil
	}
	r.expectError(r.Drain(t.Context(), func(int, int) {}), syscall.EIO, "zones")
	r.expectAll()
	r.zoned.Hook = nil
	r.cut()
	r.open()
	r.drain()
	r.expectAll()
}

func TestFailedFlush(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, s := range []shape{smr, hybrid} {
			r := fullRig(t, s, policy)
			r.writeBlocks(7, 2)
			r.trim(0, blockSize)
			flushes := 0
			r.setHook(func(c crashdisk.Command) error {
				if c.Kind == crashdisk.Flush {
					if flushes++; flushes == 1 {
						return crashdisk.ErrMedium
					}
				}
				return nil
			})
			r.expectError(r.Flush(), syscall.EIO, "a flush of")
			r.expectError(r.Flush(), syscall.EIO, "a flush of")
			_, err := r.WriteAt(make([]byte, blockSize), 0)
			r.expectError(err, syscall.EROFS, "medium error")
			r.expectAll()
			if !r.ReadOnly() || !errors.Is(r.Stats().Failure, crashdisk.ErrMedium) || !strings.Contains(r.logged.String(), "read-only") {
				t.Fatalf("stats %+v, log %s", r.Stats(), &r.logged)
			}
			v := r.Volume
			r.Volume = nil
			if r.expectError(v.Close(), syscall.EIO, "a flush of"); flushes != 1 {
				t.Fatalf("the flush was tried again %d times", flushes-1)
			}
			r.cut()
			r.open()
			r.acceptCrash()
		}
	})
}

func TestFailedCacheWrite(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, hybrid, policy)
		r.writeBlocks(7, 2)
		r.cache.Hook = func(c crashdisk.Command) error {
			if c.Kind == crashdisk.Write {
				return crashdisk.ErrMedium
			}
			return nil
		}
		r.expectError(r.Checkpoint(), syscall.EIO, "medium error")
		r.expectAll()
	})
}

func TestZoneResetBySomeoneElse(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		r.writeBlocks(200, 8)
		r.settle()
		zone := r.unitOf(220)
		lost, held := r.blocksIn(zone), int64(r.tx.Space().Live(zone))
		r.close()
		r.must(r.zoned.ResetZone(zone))
		if report := r.check(); report.Sound || report.InDoubtBytes != held*blockSize || !strings.Contains(report.Problems[0], "reset") {
			t.Fatalf("%+v", report)
		}
		for _, r.settings.ReadOnly = range []bool{true, false} {
			r.open()
			r.expectLost(lost)
			r.close()
		}
		if !strings.Contains(r.logged.String(), "reset it") {
			t.Fatal(&r.logged)
		}
		r.open()
		for range 3 { // the zone is used again
			r.writeBlocks(512, 512)
		}
		r.drain()
		r.restart()
		r.expectLost(lost)
	})
}

func TestFullVolumeNeverRunsOutOfSpace(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, s := range shapes {
			r := fullRig(t, s, policy)
			blocks := r.size / blockSize
			for range 3 * blocks {
				r.writeBlocks(r.random.Int64N(blocks), 1)
			}
			r.expectAll()
			r.trim(0, r.size)
			r.drain()
			if stats := r.Stats(); stats.Extents != 0 || stats.CacheDirtyBytes != 0 || stats.FreeZones+stats.OpenRewrites != r.tx.Space().Zones.Size {
				t.Fatalf("%s after the trim: %+v", s.name, stats)
			}
			r.expectAll()
			r.fill()
			r.expectAll()
		}
	})
}

func TestCheckpointsFailAndResume(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.settle()
	r.store.fail = syscall.ENOSPC
	r.writeBlocks(1, 1)
	for range 2 {
		r.expectError(r.Checkpoint(), syscall.ENOSPC, "")
	}
	if r.writeBlocks(900, 1); r.Stats().CheckpointFailure == nil || strings.Count(r.logged.String(), "are failing") != 1 {
		t.Fatal(&r.logged)
	}
	r.store.fail = nil
	if r.settle(); r.Stats().CheckpointFailure != nil {
		t.Fatal("the warning stays")
	}
	r.cut()
	r.logged.Reset()
	r.open()
	if r.expectAll(); r.logged.Len() > 0 {
		t.Fatal(&r.logged)
	}
}

// A large map is checkpointed over several turns, with writes between them. Each state on the way must do.
func TestCheckpointInManyBatches(t *testing.T) {
	huge := shape{zones: strings.Repeat("c", 8) + strings.Repeat("s", 45000), zoneBlocks: 16384}
	r := newRig(t, huge, "auto")
	r.settle()
	var written []int64
	scatter := func(n int) {
		for range n {
			written = append(written, r.random.Int64N(r.size/blockSize))
			r.writeBlocks(written[len(written)-1], 1)
		}
	}
	for band := range r.tx.Map().Bands() {
		r.tx.Map().MarkDirty(r.tx.Map().Pages() - 1 - band)
	}
	scatter(200)
	r.store.states, r.store.batch = r.store.states[len(r.store.states)-1:], func() {
		scatter(20)
		r.must(r.update(r.destager.All))
	}
	r.settle()
	r.flush()
	states := r.store.states
	r.cut()
	uptos := map[metadata.Mark]bool{}
	for i := 1; i < len(states); i += 3 {
		uptos[states[i].checkpoint.Upto] = true
		r.store.states, r.settings.ReadOnly = states[i:i+1], true
		r.logged.Reset()
		r.open()
		for _, block := range written {
			r.expect(block*blockSize, blockSize)
		}
		if r.close(); r.logged.Len() > 0 {
			t.Fatal(&r.logged)
		}
	}
	if len(uptos) < 2 {
		t.Fatal("the checkpoint took one turn")
	}
}

// A deferred error drops what cleaning has copied, and the drive makes that zone read-only.
func TestDroppedWritesInAZoneThatTurnsReadOnly(t *testing.T) {
	for _, plain := range []bool{false, true} {
		r := blankRig(t, smr, "auto", seeded(t))
		r.formatting.NoChecksums = plain
		r.format()
		r.open()
		r.fill()
		r.trim(100*blockSize, 28*blockSize)
		r.flush()
		r.merge(1)
		if !r.zoned.DropCached(r.random) {
			t.Fatal("the merge left nothing in the cache")
		}
		r.zoned.SetCondition(r.unitOf(64), zbd.ReadOnly)
		r.expectError(r.update((*zonelog.Tx).Commit), syscall.EIO, "dropped writes")
		r.kill()
		r.zoned.Forgive()
		r.open()
		r.expectAll()
		r.kill()
	}
}
