package stl

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/stl/internal/zonelog"
)

// structure is a superblock, a record or a part of a snapshot, found as docs/format.md describes them.
type structure struct {
	offset   int64
	seq      uint64
	snapshot bool
}

func (r *rig) structures(magic string) (found []structure) {
	block := make([]byte, blockSize)
	for offset := int64(0); offset < 4*r.zoned.Geometry().ZoneBytes; offset += blockSize {
		_, err := r.zoned.ReadAt(block, offset)
		if r.must(err); bytes.HasPrefix(block, []byte(magic)) {
			found = append(found, structure{offset, binary.LittleEndian.Uint64(block[40:]), block[52]&2 != 0})
		}
	}
	return found
}

func (r *rig) flipBit(offset int64) {
	block := make([]byte, blockSize)
	_, err := r.zoned.ReadAt(block, offset)
	r.must(err)
	block[2000] ^= 1
	_, err = r.zoned.WriteAt(block, offset)
	r.must(errors.Join(err, r.zoned.Flush()))
}

// snapshots returns where the two snapshots start, the newest first.
func (r *rig) snapshots() []structure {
	var parts []structure
	for _, s := range r.structures("STLDRECD") {
		if s.snapshot && (s.offset == blockSize || s.offset == 39*blockSize) {
			parts = append(parts, s)
		}
	}
	if len(parts) != 2 {
		r.Fatalf("snapshots: %v", parts)
	}
	if parts[0].seq < parts[1].seq {
		parts[0], parts[1] = parts[1], parts[0]
	}
	return parts
}

func (r *rig) damageRecord(seq uint64) {
	for _, s := range r.structures("STLDRECD") {
		if !s.snapshot && s.seq == seq {
			r.flipBit(s.offset)
			return
		}
	}
	r.Fatalf("there is no record %d", seq)
}

func usedRig(t *testing.T, s shape, policy string) *rig {
	r := fullRig(t, s, policy)
	for range 300 {
		r.act()
	}
	return r
}

// untouched fails the test if f changes a device.
func (r *rig) untouched(f func()) {
	r.setHook(func(c crashdisk.Command) error {
		if c.Kind != crashdisk.Read && c.Kind != crashdisk.Flush {
			r.Errorf("the device was sent %c at %d", c.Kind, c.Offset)
		}
		return nil
	})
	f()
	r.setHook(nil)
}

func TestOneCopyDamaged(t *testing.T) {
	places := map[string]func(r *rig) int64{
		"one superblock":      func(r *rig) int64 { return r.structures("STLDSUPR")[0].offset },
		"one superblock is":   func(r *rig) int64 { return r.structures("STLDSUPR")[1].offset },
		"the newest snapshot": func(r *rig) int64 { return r.snapshots()[0].offset },
	}
	forEachPolicy(t, func(t *testing.T, policy string) {
		for words, place := range places {
			r := usedRig(t, smr, policy)
			r.restart()
			r.close()
			r.store.states = nil
			r.flipBit(place(r))
			r.untouched(func() {
				if report := r.check(); report.Sound || !strings.Contains(report.Problems[0], words) {
					t.Fatalf("%s: %+v", words, report)
				}
			})
			r.open()
			r.expectAll()
			r.close()
			r.expectSound()
		}
	})
}

func TestBothCopiesDamaged(t *testing.T) {
	r := usedRig(t, smr, "auto")
	r.close()
	supers := r.fork(1)
	for _, s := range supers.structures("STLDSUPR") {
		supers.flipBit(s.offset)
	}
	supers.expectError(supers.tryOpen(), recovery.ErrCorrupt, "neither superblock")

	for _, s := range r.snapshots() {
		r.flipBit(s.offset)
	}
	alone := r.fork(1)
	alone.store.states = nil
	alone.expectError(alone.tryOpen(), recovery.ErrCorrupt, "neither snapshot")
	r.open() // Badger's checkpoint stands in, and the snapshots are made anew
	r.expectAll()
	r.close()
	r.store.states = nil
	r.expectSound()
}

// Whichever two structures are damaged, the volume is served as it is or not at all.
func TestNoOlderStateIsServed(t *testing.T) {
	base := usedRig(t, smr, "auto")
	base.close()
	base.store.states = nil
	all, served, refused := base.structures("STLDRECD"), 0, 0
	for i, a := range all {
		for _, b := range all[:i] {
			if !a.snapshot && !b.snapshot && i%4 != 0 {
				continue
			}
			r := base.fork(1)
			r.flipBit(a.offset)
			r.flipBit(b.offset)
			if err := r.tryOpen(); errors.Is(err, recovery.ErrCorrupt) {
				refused++
			} else {
				r.must(err)
				r.expectAll()
				r.kill()
				served++
			}
		}
	}
	if served == 0 || refused == 0 {
		t.Fatalf("%d served, %d refused", served, refused)
	}
}

// freshHalf leaves the journal with room for a few records after its newest snapshot.
func (r *rig) freshHalf() {
	for seq := r.snapshots()[0].seq; r.snapshots()[0].seq == seq; {
		r.writeBlocks(0, 1)
		r.settle()
	}
}

func TestJournalDamagedBeforeItsTail(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, smr, policy)
		r.freshHalf()
		r.drain()
		r.freshHalf()
		r.writeBlocks(5*64+3, 1)
		r.flush()
		damaged := r.tx.Mark().Seq
		r.writeBlocks(5*64+9, 1)
		r.writeBlocks(9*64, 1)
		r.flush()
		r.cut()
		r.damageRecord(damaged)

		r.untouched(func() {
			r.expectError(r.tryOpen(), recovery.ErrCorrupt, "--salvage")
			report := r.check()
			if want := (recovery.Range{OffsetBytes: 5 * 64 * blockSize, LengthBytes: 9 * blockSize}); report.Sound || len(report.InDoubt) != 2 || report.InDoubt[0] != want {
				t.Fatalf("%+v", report)
			}
			r.settings.Salvage = true
			r.open()
			r.expectLost(func(block int64) bool { return block/64 == 5 && block != 5*64+9 })
			r.close()
		})

		base := r.fork(0)
		for points, stopped := 0, true; stopped; points += pointStep() {
			r := base.fork(uint64(points))
			r.settings.Salvage = false
			stopped = r.stopAfter(points, func() { r.repair() })
			if r.cut(); r.tryOpen() != nil && stopped {
				r.repair()
			}
			r.kill()
			r.open()
			r.expectLost(func(block int64) bool { return block/64 == 5 && block != 5*64+9 })
			r.close()
			if report := r.check(); !report.Sound || report.InDoubtBytes != 63*blockSize {
				t.Fatalf("after %d points: %+v", points, report)
			}
			r.open()
			r.writeBlocks(5*64, 64)
			r.expectAll()
			r.kill()
		}
	})
}

func (r *rig) tryRepair(keepOlder bool) (ondisk.Report, error) {
	return ondisk.Repair(ondisk.Disks(r.disks()), r.settings.Store, ondisk.RepairOptions{KeepOlder: keepOlder, Confirm: func(ondisk.Report) error { return nil }})
}

func (r *rig) repair() {
	r.Helper()
	_, err := r.tryRepair(false)
	r.must(err)
}

// Nothing says what the last records changed, so only the administrator can accept what came before them.
func TestRepairOfAMissingTail(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.freshHalf()
	for _, block := range []int64{70, 300} {
		r.writeBlocks(block, 1)
		r.must(r.Flush())
	}
	last := r.tx.Mark().Seq
	r.cut()
	r.damageRecord(last - 1)
	r.damageRecord(last)
	r.untouched(func() {
		_, err := r.tryRepair(false)
		r.expectError(err, ondisk.ErrUnbounded, "--keep-older")
	})
	report, err := r.tryRepair(true)
	if r.must(err); !report.MayBeOlder {
		t.Fatalf("the report hides the loss: %+v", report)
	}
	r.expectSound()
	r.open()
	r.acceptCrash()
}

func TestJournalDamagedBeforeTheCheckpoint(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.freshHalf()
	r.writeBlocks(3, 1)
	r.settle()
	damaged := r.tx.Mark().Seq
	r.close()
	r.damageRecord(damaged)
	if report := r.check(); report.Sound || report.InDoubtBytes != 0 {
		t.Fatalf("%+v", report)
	}
	r.open()
	if r.expectAll(); !strings.Contains(r.logged.String(), "the journal is damaged") {
		t.Fatal(&r.logged)
	}
	r.cut()
	r.store.states = nil
	r.open()
	r.expectAll()
}

func TestLastRecordDamagedAndBadgerKnows(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.freshHalf()
	r.writeBlocks(3, 1)
	r.settle()
	last := r.tx.Mark().Seq
	r.cut()
	r.damageRecord(last)
	r.expectError(r.tryOpen(), recovery.ErrCorrupt, "flushed writes are missing")
	r.repair()
	r.open()
	r.expectLost(func(block int64) bool { return block == 3 })
}

func TestEarlierFormatStaysDead(t *testing.T) {
	r := usedRig(t, smr, "auto")
	r.close()
	_, err := recovery.Format(r.disks(), false)
	r.expectError(err, recovery.ErrOccupied, "an stld volume")
	r.format()
	clear(r.current)
	r.open()
	if r.expectAll(); !strings.Contains(r.logged.String(), "another volume") {
		t.Fatal(&r.logged)
	}
}

func TestBadgerFolder(t *testing.T) {
	database := func(dir string) string { return filepath.Join(dir, "badger") }
	eachFile := func(pattern string, change func(path string) error) func(*rig, string) {
		return func(r *rig, dir string) {
			paths, _ := filepath.Glob(filepath.Join(database(dir), pattern))
			for _, path := range paths {
				r.must(change(path))
			}
		}
	}
	faults := map[string]func(r *rig, dir string){
		"missing":      func(r *rig, dir string) { r.must(os.RemoveAll(dir)) },
		"garbage":      eachFile("*", func(path string) error { return os.WriteFile(path, []byte("garbage"), 0o600) }),
		"a table gone": eachFile("*.sst", os.Remove),
		"bits flipped": eachFile("*.sst", func(path string) error {
			data, _ := os.ReadFile(path)
			for at := len(data) / 3; at < len(data); at += 40 { // one alone may lie in a page that is out of date
				data[at] ^= 4
			}
			return os.WriteFile(path, data, 0o600)
		}),
		"stale": func(r *rig, _ string) {
			r.settings.Store = nil
			r.open()
			r.freshHalf()
			r.freshHalf()
			r.freshHalf()
			r.close()
		},
		"another disk's": func(r *rig, dir string) {
			r.must(os.RemoveAll(dir))
			other := newRig(r.TB, smr, "auto")
			other.close()
			other.settings.Store = metadata.Folder{Dir: dir}
			other.open()
			other.close()
		},
	}
	forEachPolicy(t, func(t *testing.T, policy string) {
		r, dir := usedRig(t, smr, policy), filepath.Join(t.TempDir(), "state")
		reopen := func(wantLines int, why string) {
			r.settings.Store = metadata.Folder{Dir: dir}
			r.logged.Reset()
			r.open()
			if log := r.logged.String(); strings.Count(log, "\n") != wantLines || strings.Count(log, "rebuilt from the disk") != wantLines {
				t.Fatalf("%s: the log has %q", why, log)
			}
			r.expectAll()
			r.writeBlocks(r.random.Int64N(500), 3)
			r.close()
		}
		r.close()
		reopen(1, "new")
		for name, fault := range faults {
			fault(r, dir)
			reopen(1, name)
			if entries, _ := os.ReadDir(dir); len(entries) != 2 && name != "missing" {
				t.Fatalf("%s: the folder has %v", name, entries)
			}
		}
		reopen(0, "sound")
		r.expectSound()
	})
}

// The damaged record carried a write, and a later one moved the block's older data.
func TestRepairBringsNoOlderDataBack(t *testing.T) {
	r := fullRig(t, smr, "auto")
	r.freshHalf()
	r.writeBlocks(70, 1)
	r.flush()
	damaged := r.tx.Mark().Seq
	r.merge(1)
	r.must(r.update((*zonelog.Tx).Commit))
	r.cut()
	r.damageRecord(damaged)
	r.repair()
	r.open()
	r.expectLost(func(block int64) bool { return block/64 == 1 })
}

// With a map of several blocks, a cut may leave the header of the repair's snapshot and not the rest.
func TestCutDuringTheRepairOfALargeMap(t *testing.T) {
	base := newRig(t, shape{zones: "cccc" + twentyZones, zoneBlocks: 1024}, "auto")
	for block := int64(0); block < 4000; block += 2 {
		base.writeBlocks(block, 1)
	}
	base.drain()
	base.rot(10)
	base.scrub(false)
	base.close()
	for seed := range uint64(40) {
		r := base.fork(seed)
		r.stopAfter(r.random.IntN(80)+60*int(seed%3), r.repair)
		r.cut()
		r.open()
		r.expect(11*blockSize, 100*blockSize)
		r.kill()
	}
}
