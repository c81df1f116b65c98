package stl

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/zbd"
)

// during runs f, and calls event at random points of it, inside device commands too. It ends early if the volume fails.
func (r *rig) during(oneIn int, event func(c crashdisk.Command) error, f func()) {
	r.setHook(func(c crashdisk.Command) error {
		if r.random.IntN(oneIn) == 0 {
			return event(c)
		}
		return nil
	})
	defer func() {
		r.setHook(nil)
		if p := recover(); p != nil && p != (stop{}) {
			panic(p)
		}
	}()
	f()
}

func (r *rig) actFor(actions int) func() {
	return func() {
		for range actions {
			r.act()
		}
	}
}

// forEachSeed runs a simulation on every shape.
func forEachSeed(t *testing.T, policy string, run func(r *rig)) {
	first, seeds := fromEnv(t, "STLD_SEED", 1), fromEnv(t, "STLD_SEEDS", uint64(len(shapes)))
	for seed := first; seed < first+seeds; seed++ {
		func() {
			r := blankRig(t, shapes[seed%uint64(len(shapes))], policy, rand.New(rand.NewPCG(seed, 3)))
			defer func() {
				if r.kill(); t.Failed() {
					t.Logf("to repeat: STLD_SEED=%d STLD_SEEDS=1 go test ./stl -run '%s'", seed, t.Name())
				}
			}()
			r.vary()
			run(r)
		}()
	}
}

// slotZones lists the conventional zones that hold only cache slots, and perhaps the last superblock.
func (r *rig) slotZones() (zones []int) {
	for i, zone := range r.media.ConventionalZones() {
		if !r.media.OnCache && r.media.SlotsBefore(i) > 0 {
			zones = append(zones, zone)
		}
	}
	return zones
}

// At any moment Badger's folder is deleted, a link fails for a while, a write pointer goes
// back, or a zone turns read-only. The volume may stop, but no flushed block is lost or wrong.
func TestOrdinaryEventsLoseNothing(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		drops := 0
		forEachSeed(t, policy, func(r *rig) {
			r.formatting.NoChecksums = r.random.IntN(2) == 0
			r.format()
			badZones := 0
			for range 12 {
				r.open()
				r.acceptCrash()
				r.tighten()
				r.zoned.Hook = nil
				dropped, failures := false, map[int64]int{}
				r.during(60, func(c crashdisk.Command) error {
					switch n, zones := r.random.IntN(40), r.slotZones(); {
					case n < 6:
						r.store.empty()
					case n < 8 && r.zoned.DropCached(r.random):
						r.mayFail, dropped = true, true
						// Without checksums a read cannot tell before the next write or commit does.
						r.mayLose = true
						if !r.media.Checksums {
							r.blind = true
						}
					case n == 8 && badZones < 2 && len(zones) > 0:
						r.zoned.SetCondition(zones[r.random.IntN(len(zones))], zbd.ReadOnly)
						badZones++
					case n > 20 && c.Kind != crashdisk.Flush && failures[c.Offset] < 2: // a third in a row is a bad sector
						failures[c.Offset]++
						return crashdisk.ErrMedium
					}
					return nil
				}, r.actFor(200))
				if dropped {
					drops++
					r.during(1, func(crashdisk.Command) error { return nil }, r.flush)
					r.zoned.Forgive()
				}
				r.mayFail, r.mayLose, r.blind = false, false, false
				if r.kill(); r.random.IntN(2) == 0 {
					r.cut()
				}
			}
			r.open()
			r.acceptCrash()
			r.close()
			r.expectSound()
		})
		if drops == 0 {
			t.Fatal("no write pointer went back")
		}
	})
}

// Bits flip, and writes are dropped or land elsewhere, on both devices. No read gives wrong data.
func TestSilentCorruptionIsNeverServed(t *testing.T) {
	var noticed, repairs int64
	forEachSeed(t, "auto", func(r *rig) {
		for range 6 {
			r.corruptAVolume(&noticed, &repairs)
		}
	})
	if t.Logf("%d wrong checksums, %d repairs", noticed, repairs); noticed == 0 || repairs == 0 {
		t.Fatal("too little was damaged")
	}
}

func (r *rig) corruptAVolume(noticed, repairs *int64) {
	r.format()
	clear(r.current)
	clear(r.allowed)
	r.mayLose = true
	disks := []*crashdisk.Disk{r.zoned}
	if r.cache != nil {
		disks = append(disks, r.cache)
	}
	for range 6 {
		err := r.tryOpen()
		if err != nil {
			if _, err := r.tryRepair(false); err != nil {
				return // too much is gone, and nothing is served
			}
			*repairs++
			r.open()
		}
		r.acceptCrash()
		r.during(40, func(crashdisk.Command) error {
			d := disks[r.random.IntN(len(disks))]
			switch block := r.random.Int64N(d.Size() / blockSize); r.random.IntN(4) {
			case 0:
				d.Misdirect(-1)
			case 1:
				d.Misdirect(block)
			default:
				d.Flip(block, r.random.IntN(8*blockSize))
			}
			return nil
		}, r.actFor(150))
		// The very last record cannot be told from a torn one, so the devices behave for that.
		for _, d := range disks {
			d.Behave()
		}
		r.expect(0, r.size)
		*noticed += r.Stats().ChecksumErrors
		r.close()
		if r.random.IntN(2) == 0 {
			r.store.empty()
		}
	}
}

// The simulation on Badger itself, with a map of many pages, and the folder changing under it.
func TestCutsOnBadger(t *testing.T) {
	sparse := shape{name: "sparse", zones: "cccc" + strings.Repeat("s", 200), zoneBlocks: 8192}
	r, dir := blankRig(t, sparse, "auto", seeded(t)), t.TempDir()
	database, older := filepath.Join(dir, "badger"), filepath.Join(dir, "older")
	r.settings.Store = metadata.Folder{Dir: dir}
	r.format()
	defer r.kill()
	loaded := 0
	for range 12 {
		r.logged.Reset()
		r.open()
		if !strings.Contains(r.logged.String(), "rebuilt") {
			loaded++
		}
		for block := range r.current {
			r.expect(block*blockSize, blockSize)
		}
		for range 3 {
			for range 20 {
				r.writeBlocks(r.random.Int64N(r.size/blockSize), 1)
			}
			r.flush()
			switch _, missing := os.Stat(older); r.random.IntN(6) {
			case 0:
				r.must(os.RemoveAll(database))
			case 1:
				if missing == nil {
					r.must(errors.Join(os.RemoveAll(database), os.Rename(older, database)))
				}
			case 2:
				if _, err := os.Stat(database); missing != nil && err == nil {
					r.must(os.CopyFS(older, os.DirFS(database)))
				}
			}
			if r.stopAfter(r.random.IntN(60), func() { r.must(r.Checkpoint()) }) {
				break
			}
		}
		r.cut()
	}
	if loaded < 4 {
		t.Fatalf("only %d starts used the checkpoint", loaded)
	}
}

// Rule 9: a store that has lost pages, and cannot tell, is not believed.
func TestPartialCheckpointIsNotBelieved(t *testing.T) {
	r := newRig(t, shape{zones: "cccc" + twentyZones, zoneBlocks: 8192}, "auto")
	r.writeBlocks(0, 300)
	r.settle()
	r.store.empty()
	r.writeBlocks(r.size/blockSize-1, 1)
	r.restart()
	r.rest()
	if r.expect(0, 300*blockSize); !strings.Contains(r.logged.String(), "not the one that the disk describes") {
		t.Fatal(&r.logged)
	}
}

// Rule 10, for a client's data and for what cleaning has copied.
func TestWritePointerGoesBack(t *testing.T) {
	for _, noChecksums := range []bool{false, true} {
		for name, unflushed := range map[string]func(r *rig){
			"a stream": func(r *rig) { r.writeBlocks(0, 40); r.must(r.update(r.destager.All)) },
			"a merge":  func(r *rig) { r.merge(2); r.trim(0, blockSize) },
		} {
			r := blankRig(t, smr, "auto", seeded(t))
			r.formatting.NoChecksums = noChecksums
			r.format()
			r.open()
			r.fill()
			if unflushed(r); !r.zoned.DropCached(r.random) {
				t.Fatalf("%s was flushed", name)
			}
			r.expectError(r.Flush(), syscall.EIO, "dropped writes")
			r.mayLose = true
			r.expect(0, r.size)
			r.mayLose = false
			r.zoned.Forgive()
			r.kill()
			r.open()
			r.acceptCrash()
			r.close()
			r.expectSound()
		}
	}
}

func TestUnreadableSectorAfterTheLastRecord(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.freshHalf()
	var end int64
	r.zoned.Hook = func(c crashdisk.Command) error {
		end = max(end, (c.Offset+c.Length)/blockSize)
		return nil
	}
	r.writeBlocks(3, 1)
	r.flush()
	r.zoned.Hook = nil
	r.cut()
	r.zoned.Tear(end)
	r.expectSound()
	r.open()
	r.expectAll()
	_, err := r.zoned.ReadAt(make([]byte, blockSize), end*blockSize)
	if r.must(err); !strings.Contains(r.logged.String(), "torn write") {
		t.Fatal(&r.logged)
	}
}

func TestConventionalZoneFails(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, format1 := range []bool{false, true} {
			base := blankRig(t, shape{zones: "cccccc" + twentyZones, zoneBlocks: 64}, policy, seeded(t))
			if format1 {
				base.formatOld()
			} else {
				base.format()
				base.open()
				base.actFor(300)()
				base.close()
			}
			for zone := range 6 {
				for _, condition := range []zbd.Condition{zbd.ReadOnly, zbd.Offline} {
					base.fork(1).failConventional(zone, condition)
				}
			}
		}
	})
}

func (r *rig) failConventional(zone int, condition zbd.Condition) {
	r.settings.ReadOnly = true
	r.open()
	holdsMetadata, mayBeLost := r.media.SlotsBefore(zone) == 0, map[int64]bool{}
	for e := range r.tx.Map().All() {
		for i := range int(e.Count) {
			// A block with a checksum reaches into the next slot.
			slot := int(e.Place) + i
			mayBeLost[int64(e.Start)+int64(i)] = e.Place.Cached() && slot+1 >= r.media.SlotsBefore(zone) && slot < r.media.SlotsBefore(zone+1)
		}
	}
	r.close()
	r.zoned.SetCondition(zone, condition)
	r.settings.ReadOnly = false
	defer r.kill()
	err := r.tryOpen()
	if holdsMetadata && condition == zbd.Offline && errors.Is(err, recovery.ErrCorrupt) {
		r.settings.Salvage = true
		if err := r.tryOpen(); err != nil && len(r.store.current().pages) > 0 {
			r.Fatalf("zone %d: %v", zone, err)
		}
		return
	}
	r.must(err)
	for block := range r.size / blockSize {
		r.mayLose = condition == zbd.Offline && mayBeLost[block]
		r.expect(block*blockSize, blockSize)
	}
	r.mayLose = false
	if holdsMetadata {
		_, err := r.WriteAt(make([]byte, blockSize), 0)
		r.expectError(err, syscall.EROFS, "holds the journal or a snapshot")
		return
	}
	r.fill()
	r.actFor(100)()
	r.restart()
	r.expectAll()
	r.close()
	r.expectSound()
}

func TestBriefFaultsAreRetried(t *testing.T) {
	for _, s := range shapes {
		r := fullRig(t, s, "auto")
		failures := 0
		r.setHook(func(c crashdisk.Command) error {
			if c.Kind != crashdisk.Flush && !c.Done && failures > 0 {
				failures--
				return crashdisk.ErrMedium
			}
			return nil
		})
		for range 200 {
			failures = r.random.IntN(8)
			r.act()
		}
		if r.expectAll(); r.Stats().RetiredZones > 0 || r.Stats().LostBytes > 0 || r.Stats().WriteErrors == 0 {
			t.Fatalf("%s: %+v", s.name, r.Stats())
		}
	}
}

// Rule 11.
func TestDeviceThatWasWipedOrReused(t *testing.T) {
	overwrite := func(d *crashdisk.Disk, offset int64, text string) error {
		block := make([]byte, blockSize)
		_, readErr := d.ReadAt(block, offset/blockSize*blockSize)
		copy(block[offset%blockSize:], text)
		_, err := d.WriteAt(block, offset/blockSize*blockSize)
		return errors.Join(readErr, err, d.Flush())
	}
	for _, c := range []struct {
		offset      int64
		text, words string
	}{{510, "\x00\x00", "wiped"}, {0, strings.Repeat("\x00", blockSize), "wiped"}, {0, "XFSB\x00\x00\x10\x00", "XFS"}} {
		base := usedRig(t, hybrid, "auto")
		base.close()
		for _, onCache := range []bool{false, true} {
			r := base.fork(1)
			d := r.zoned
			if onCache {
				d = r.cache
			}
			block := make([]byte, blockSize)
			if _, err := d.ReadAt(block, 0); err != nil || string(block[510:512]) != "\x55\xaa" {
				t.Fatalf("there is no partition table (%v)", err)
			}
			r.must(overwrite(d, c.offset, c.text))
			r.untouched(func() { r.expectError(r.tryOpen(), recovery.ErrUnformatted, c.words) })
			if _, err := r.tryRepair(false); c.words != "wiped" {
				r.expectError(err, ondisk.ErrUnformatted, c.words)
				continue
			}
			r.open()
			r.expectAll()
			r.kill()
		}
	}
}
