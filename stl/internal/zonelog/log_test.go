package zonelog_test

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/stl/internal/zonelog"
)

func TestAZoneIsFreeOnlyAfterItsRecord(t *testing.T) {
	r := logtest.New(t)
	zone := r.Zone(0, 10)
	r.Append(placer.Bulk, 0, 10)
	if reset, err := r.Tx.ResetZone(); reset || err != nil || r.Tx.Space().State(zone) != space.Pending {
		t.Fatal(reset, err, r.Tx.Space().State(zone))
	}
	r.Must(r.Tx.Commit())
	after := r.AfterCut()
	if got := slices.Collect(after.Map.Range(0, 10)); !slices.Equal(got, r.Extents(0, 10)) || len(after.Missing()) > 0 {
		t.Errorf("a start finds %v, and lacks %v", got, after.Missing())
	}
	if r.Tx.Space().State(zone) != space.Free {
		t.Error("the zone is not free")
	}
}

func TestASlotIsReusedOnlyAfterItsRecord(t *testing.T) {
	r := logtest.New(t)
	useSlots(r)
	r.Must(store(r, extent.Extent{Start: 0, Count: 1, Place: 7}))
	r.Must(r.Tx.Commit())
	r.Trim(0, 1)
	r.Must(store(r, extent.Extent{Start: 30, Count: 1, Place: 7}))
	if e := r.AfterCut().Map.At(0, 1); e.Place != extent.None {
		t.Errorf("a start finds %v", e)
	}
}

func TestAFlushOfAFewWritesIsOneRecord(t *testing.T) {
	r := logtest.New(t)
	r.Stage(3, 1)
	head := r.Log.Staging().Head
	if !r.Tx.CanCarry(head) || r.Tx.Durability().Covers(head) {
		t.Fatalf("%+v", r.Tx.Durability())
	}
	writes := r.Commands(crashdisk.Write, func() { r.Must(r.Tx.Flush(head)) })
	if carried := r.AfterCut().Carried; len(writes) != 1 || len(carried) != 1 || !r.Tx.Durability().Covers(head) {
		t.Errorf("%d writes made %d durable", len(writes), len(carried))
	}
}

func TestAStuckZoneIsRetiredOnlyTheSecondTime(t *testing.T) {
	r := logtest.New(t)
	r.Append(placer.Bulk, 0, 3)
	zone, s := r.UnitOf(0), r.Tx.Space()
	stick := func() {
		r.Fault = func(c crashdisk.Command) error {
			if c.Kind == crashdisk.Write && int(c.Offset/r.Disk.Geometry().ZoneBytes) == zone {
				return crashdisk.ErrMedium
			}
			return nil
		}
		r.Append(placer.Bulk, 10, 3)
		r.Fault = nil
		r.Check() // also the block that was held back
	}
	if stick(); s.Retired(zone) || s.State(zone) != space.Closed {
		t.Fatalf("after one failure its state is %d", s.State(zone))
	}
	for tries := 0; tries == 0 || r.UnitOf(0) != zone; tries++ {
		if tries > s.Zones.Size {
			t.Fatal("the zone is not used again")
		}
		r.Must(r.Tx.Close(placer.Bulk))
		r.Must(r.Tx.Commit())
		r.Append(placer.Bulk, 0, 3)
	}
	if stick(); !s.Retired(zone) {
		t.Error("it is not retired after the second")
	}
}

func TestAnErrorFailsTheLogButAShortageDoesNot(t *testing.T) {
	r := logtest.New(t)
	r.Zone(0, 3)
	if err := r.Log.Update(func(*zonelog.Tx) error { return zonelog.MapFull }); !errors.Is(err, zonelog.MapFull) || r.Log.Unwritable() != nil {
		t.Fatal(err, r.Log.Unwritable())
	}
	r.Fault = func(crashdisk.Command) error { return crashdisk.ErrMedium }
	if err := r.Log.Update((*zonelog.Tx).Sync); !errors.Is(err, syscall.EIO) {
		t.Fatal(err)
	}
	r.Fault = nil
	if err := r.Log.Update((*zonelog.Tx).Sync); !errors.Is(err, syscall.EROFS) {
		t.Fatal(err)
	}
	r.Check()
	if err := r.Log.Close(); !errors.Is(err, syscall.EIO) {
		t.Error(err)
	}
	if err := r.Log.Read(make([]byte, 4096), 0); !errors.Is(err, zonelog.ErrClosed) {
		t.Error(err)
	}
}

func TestAHeldBlockCanBeReadWhileTwoZonesFail(t *testing.T) {
	r := logtest.New(t)
	r.Append(placer.Moved, 0, 3) // the end of block 2 is held back
	first, during := r.UnitOf(0), errors.New("no third zone was written")
	r.Fault = func(c crashdisk.Command) error {
		switch zone := int(c.Offset / r.Disk.Geometry().ZoneBytes); {
		case c.Kind != crashdisk.Write:
		case zone == first || zone == first+1:
			return crashdisk.ErrMedium
		case zone == first+2 && r.UnitOf(2) == first:
			during = r.Log.Read(make([]byte, 4096), 2)
		}
		return nil
	}
	r.Append(placer.Moved, 10, 1)
	r.Must(during)
	r.Check()
}
