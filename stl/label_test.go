package stl

import (
	"errors"
	"fmt"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/ondisk"
	"stld/zbd"
)

// A worn-out drive turns its zones read-only, and they then show no write pointer.
func TestBothLabelZonesReadOnly(t *testing.T) {
	r := fullRig(t, zns, "auto")
	r.close()
	r.zoned.SetCondition(0, zbd.ReadOnly)
	r.zoned.SetCondition(1, zbd.ReadOnly)
	r.settings.ReadOnly = true
	r.open()
	r.expect(0, r.size)
}

// One label zone turns read-only; the process dies after the reset of the other.
func TestOnlyLabelIsInAReadOnlyZone(t *testing.T) {
	r := newRig(t, zns, "auto")
	r.writeBlocks(0, 1)
	r.flush()
	r.zoned.SetCondition(0, zbd.ReadOnly)
	r.writeBlocks(1, 1)
	r.during(1, func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Reset && c.Done {
			panic(stop{})
		}
		return nil
	}, r.flush)
	r.kill()
	r.open()
	r.zoned.Forgive() // the end of that zone can only be found by reading
	r.acceptCrash()
}

// The drive drops a cached label; the process dies after the next record.
func TestDroppedLabel(t *testing.T) {
	r := newRig(t, zns, "auto")
	r.writeBlocks(0, 1)
	r.settle()
	r.writeBlocks(1, 1)
	r.settle()
	if !r.zoned.DropCached(r.random) {
		t.Fatal("no label was in the cache")
	}
	r.writeBlocks(2, 1)
	r.during(1, func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Write && c.Offset < 64*blockSize && r.zoned.Refused() != nil || c.Kind == crashdisk.Finish {
			panic(stop{})
		}
		return nil
	}, r.settle)
	r.kill()
	r.zoned.Forgive()
	r.open()
	r.acceptCrash()
}

// Two power cuts each leave the label that was being written unreadable.
func TestTwoTornLabels(t *testing.T) {
	for between := range 8 {
		t.Run(fmt.Sprint(between), func(t *testing.T) {
			r := newRig(t, zns, "auto")
			for _, commits := range []int{4, between} {
				for range commits {
					r.writeBlocks(0, 1)
					r.must(r.update(r.placeAll()))
				}
				r.kill()
				zones, err := zbd.Zones(r.zoned)
				r.must(err)
				r.zoned.Tear(zones[0].WrittenBytes/blockSize - 1)
				r.open()
			}
			r.acceptCrash()
		})
	}
}

func TestEitherLabelZoneMayBeLost(t *testing.T) {
	for zone := range 2 {
		for _, lose := range []func(r *rig){
			func(r *rig) { r.must(r.zoned.ResetZone(zone)) },
			func(r *rig) { r.zoned.SetCondition(zone, zbd.ReadOnly) },
		} {
			r := newRig(t, zns, "auto")
			r.writeBlocks(1, 1)
			r.close()
			lose(r)
			if err := r.tryOpen(); errors.Is(err, ondisk.ErrWiped) && zone == 0 { // that is what wipefs does
				r.repair()
			}
			r.kill()
			for range 3 {
				r.open()
				r.zoned.Forgive() // the end of a read-only zone can only be found by reading
				for range 50 {    // more than a zone has labels
					r.writeBlocks(2, 1)
					r.flush()
				}
				r.expectAll()
				r.cut()
			}
		}
	}
}
