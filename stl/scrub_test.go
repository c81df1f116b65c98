package stl

import (
	"slices"
	"strings"
	"testing"

	"stld/internal/crashdisk"
	"stld/recovery"
)

// rot flips a bit in the middle of a block's newest copy on the zoned device.
func (r *rig) rot(block int64) {
	if !r.zoned.Flip(r.deviceBlock(block), 8*3000) {
		r.Fatalf("block %d is not on the disk", block)
	}
}

func TestRotIsFoundAndNeverSpreads(t *testing.T) {
	r := fullRig(t, smr, "auto")
	const inZone, cached, moved = 100, 700, 400
	r.writeBlocks(cached, 1)
	r.settle()
	lost := func(block int64) bool { return block == inZone || block == cached || block == moved }
	for _, block := range []int64{inZone, cached, moved} {
		r.rot(block)
	}
	if r.expectLost(lost); r.Stats().ChecksumErrors != 3 {
		t.Fatalf("%+v", r.Stats())
	}
	r.merge(moved / 64)
	r.expectLost(lost)
	want := []recovery.Range{{OffsetBytes: inZone * blockSize, LengthBytes: blockSize}, {OffsetBytes: moved * blockSize, LengthBytes: blockSize}, {OffsetBytes: cached * blockSize, LengthBytes: blockSize}}
	if scrub := r.scrub(false); scrub.DamagedBytes != 2*blockSize || scrub.Ended.IsZero() || !slices.Equal(r.LostRanges(), want) {
		t.Fatalf("%+v, %v", scrub, r.LostRanges())
	}
	r.writeBlocks(inZone, 1)
	r.trim(moved*blockSize, blockSize)
	if !slices.Equal(r.LostRanges(), want[2:]) {
		t.Fatal(r.LostRanges())
	}
	r.writeBlocks(cached, 1)
	r.restart()
	if r.expectAll(); r.scrub(false).DamagedBytes != 0 || r.Stats().LostBytes != 0 {
		t.Fatalf("%+v", r.Stats())
	}
}

func TestScrubReadsInOrderAndGoesOnAfterARestart(t *testing.T) {
	r := newRig(t, wide, "auto")
	r.fill()
	r.must(r.StartScrub(false))
	for r.Stats().Scrub.LeftBytes > r.size/2 {
		r.step(false)
	}
	r.cut()
	r.open()
	if scrub := r.Stats().Scrub; !scrub.Running || scrub.LeftBytes > r.size*3/4 {
		t.Fatalf("%+v", scrub)
	}
	r.must(r.StopScrub(false))
	if r.step(false) || !r.Stats().Scrub.Paused {
		t.Fatal("it has not paused")
	}
	var last, read int64
	firstZone := 12 * r.zoned.Geometry().ZoneBytes
	r.zoned.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Read && c.Done && c.Offset >= firstZone {
			if c.Offset < last {
				t.Errorf("a read at %d follows one that ended at %d", c.Offset, last)
			}
			last, read = c.Offset+c.Length, read+c.Length
		}
		return nil
	}
	if r.scrub(false); read < r.size/3 || read > r.size*3/4 {
		t.Fatalf("%d of %d bytes were read", read, r.size)
	}
}

func TestScrubMovesWhatIsHardToRead(t *testing.T) {
	r := fullRig(t, smr, "auto")
	weak, failures := r.deviceBlock(100), 1
	r.zoned.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Read && c.Offset <= weak*blockSize && weak*blockSize < c.Offset+c.Length && failures > 0 {
			failures--
			return crashdisk.ErrMedium
		}
		return nil
	}
	if scrub := r.scrub(false); scrub.DamagedBytes != 0 || failures > 0 || r.deviceBlock(100) == weak {
		t.Fatalf("%+v", scrub)
	}
	r.expectAll()
}

func TestScrubRepairsMetadata(t *testing.T) {
	for words, damage := range map[string]func(r *rig){
		"a superblock": func(r *rig) { r.flipBit(r.structures("STLDSUPR")[1].offset) },
		"a snapshot":   func(r *rig) { r.flipBit(r.snapshots()[0].offset) },
		"the journal":  func(r *rig) { r.damageRecord(r.tx.Mark().Seq) },
	} {
		r := usedRig(t, smr, "auto")
		r.must(r.StopScrub(true))
		r.freshHalf()
		r.writeBlocks(1, 1)
		r.flush()
		damage(r)
		if r.scrub(false).DamagedBytes == 0 || !strings.Contains(r.logged.String(), words+" is damaged") {
			t.Fatalf("%s: %s", words, &r.logged)
		}
		r.cut()
		r.store.empty()
		r.expectSound()
		r.open()
		r.expectAll()
	}
}
