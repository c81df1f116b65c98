package ondisk

import (
	"bytes"
	"errors"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/metadata"
)

// seedVolume has extents and carried writes, both in its newest snapshot and in records after it.
func seedVolume(f *testing.F, format1 bool) (*crashdisk.Disk, *Journal) {
	d := disk(256<<10, 4, 16)
	_, formatErr := Format(Disks{Zoned: d}, FormatOptions{Format1: format1})
	s, err := Recover(Disks{Zoned: d}, nil)
	if err != nil {
		f.Fatal(formatErr, err)
	}
	j, err := s.Resume(1)
	ops := Ops{}.SetHome(2, metadata.Home{Zone: 5, Len: 9, Next: 6, NextLen: 3}).SetOverride(metadata.Extent{Start: 70, Count: 4, Place: 11})
	if !format1 {
		ops = Ops{}.SetNote(SaltNote(5), 3).Set(extent.Extent{Start: 128, Count: 9, Place: s.Units.Place(5)}).Set(extent.Extent{Start: 70, Count: 4, Place: 11})
	}
	writes := []Write{{Start: 3, Data: bytes.Repeat([]byte{7}, blockSize)}}
	if err = errors.Join(err, s.Table.Apply(ops), j.Commit(Commit{Ops: ops, Writes: writes}), j.Wrap(s.Table, writes),
		j.Commit(Commit{Ops: ops, FirstWrite: 1, Writes: writes}), j.Commit(Commit{Sealed: true})); err != nil {
		f.Fatal(err)
	}
	return d, j
}

// fuzzAt puts the fuzzer's bytes over the start of a structure, and mends its
// checksum so that they reach the parser. Recovery may refuse the volume, but
// what it accepts must be sound, and must come back the same after a new run.
func fuzzAt(f *testing.F, where func(*Journal) int64, skip int, format1 bool) {
	base, j := seedVolume(f, format1)
	at, original := where(j)*blockSize, make([]byte, 10*blockSize)
	if _, err := base.ReadAt(original, at); err != nil {
		f.Fatal(err)
	}
	// The bytes of skip are left out, so that the inputs are short. So is the identity, which is new in each process.
	f.Add(original[40:112], original[skip:skip+64], true)
	f.Add([]byte{0xff, 0xff, 0xff, 0xff}, []byte{1}, false)
	f.Fuzz(func(t *testing.T, head, body []byte, twoBlocks bool) {
		d, data := base.Clone(), bytes.Clone(original)
		copy(data[40:112], head)
		copy(data[skip:blockSize], body)
		length := blockSize
		if bytes.HasPrefix(data, recordMagic[:]) {
			if twoBlocks {
				length *= 2
			}
			order.PutUint32(data[12:], uint32(length/blockSize))
		}
		order.PutUint32(data[8:], checksum(data[:length]))
		if _, err := d.WriteAt(data, at); err != nil {
			t.Fatal(err)
		}
		disks := Disks{Zoned: d}
		_, _ = Check(disks, nil, func(string) {})
		s, err := Recover(disks, nil)
		if err != nil {
			return
		}
		if _, err = s.Resume(2); err != nil {
			return
		}
		if again, err := Recover(disks, nil); err == nil && s.Map.Digest() != again.Map.Digest() {
			t.Fatal("the map changed")
		}
		if err := d.Refused(); err != nil {
			t.Fatal(err)
		}
	})
}

func superblockAt(*Journal) int64 { return 0 }
func journalAt(j *Journal) int64  { return j.media.super.journalAt(j.half) }
func snapshotAt(j *Journal) int64 { return j.media.super.snapshotAt(j.newest) }

func FuzzSuperblock(f *testing.F)      { fuzzAt(f, superblockAt, 112, false) }
func FuzzJournal(f *testing.F)         { fuzzAt(f, journalAt, headerBytes, false) }
func FuzzSnapshot(f *testing.F)        { fuzzAt(f, snapshotAt, headerBytes, false) }
func FuzzFormat1Journal(f *testing.F)  { fuzzAt(f, journalAt, headerBytes, true) }
func FuzzFormat1Snapshot(f *testing.F) { fuzzAt(f, snapshotAt, headerBytes, true) }
