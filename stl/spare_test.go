package stl

import (
	"context"
	"testing"

	"stld/metadata"
	"stld/zbd"
)

// drainUntil ends a Drain early.
func (r *rig) drainUntil(enough func() bool) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	_ = r.Drain(ctx, func(int, int) {
		if enough() {
			cancel()
		}
	})
}

// finishes drains, and fails if that goes round in circles.
func (r *rig) finishes() {
	r.Helper()
	turns := 0
	r.drainUntil(func() bool { turns++; return turns > 2000 })
	if stats := r.Stats(); turns > 2000 || stats.Failure != nil || stats.OpenRewrites > 0 {
		r.Fatalf("after %d turns: %+v", turns, stats)
	}
	r.expectAll()
}

func TestRewriteWithNothingLeftToWrite(t *testing.T) {
	r := newRig(t, smr, "auto")
	r.writeBlocks(5*64+3, 1)
	r.drainUntil(func() bool { return r.Stats().OpenRewrites > 0 })
	r.trim(5*64*blockSize, 64*blockSize)
	r.finishes()
}

func TestOpenRewritesAreFinishedWhenNoZoneIsSpare(t *testing.T) {
	r := fullRig(t, smr, "auto")
	for band := 12; band > 5; band-- {
		r.writeBlocks(int64(band)*64+60, 1)
		r.drainUntil(func() bool { return r.table.Home(band).Next != metadata.NoZone })
	}
	if r.settle(); r.Stats().OpenRewrites != 7 {
		t.Fatalf("%+v", r.Stats())
	}
	r.zoned.SetCondition(int(r.table.Home(6).Next), zbd.ReadOnly)
	r.zoned.SetCondition(int(r.zones.after(0)), zbd.ReadOnly)
	r.finishes()
}
