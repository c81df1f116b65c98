package retry

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"stld/internal/crashdisk"
	"stld/zbd"
)

const blockSize, zoneBytes = zbd.BlockSize, 16 * zbd.BlockSize

// rig is a device with a conventional zone that has been read, a zone with one block, and an empty one.
type rig struct {
	*Device
	disk   *crashdisk.Disk
	paused time.Duration
	failed int // commands
}

func newRig(t *testing.T) *rig {
	empty := zbd.Zone{CapacityBytes: zoneBytes, Condition: zbd.Empty}
	r := &rig{disk: crashdisk.New(zbd.Geometry{ZoneBytes: zoneBytes}, []zbd.Zone{{CapacityBytes: zoneBytes}, empty, empty})}
	r.Device, Sleep = NewDevice(r.disk), func(pause time.Duration) { r.paused += pause }
	t.Cleanup(func() { Sleep = time.Sleep })
	if err := errors.Join(r.read(0, 1), r.write(zoneBytes)); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) read(offset int64, blocks int) error {
	_, err := r.ReadAt(zbd.Buffer(blocks*blockSize), offset)
	return err
}

func (r *rig) write(offset int64) error {
	_, err := r.WriteAt(zbd.Buffer(blockSize), offset)
	return err
}

func (r *rig) fail(when func(crashdisk.Command) bool) {
	r.disk.Hook = func(c crashdisk.Command) error {
		if !when(c) {
			return nil
		}
		r.failed++
		return crashdisk.ErrMedium
	}
}

func TestABadSectorIsTriedAFewTimesAndThenFewer(t *testing.T) {
	r := newRig(t)
	r.fail(func(c crashdisk.Command) bool { return c.Offset == 4*blockSize })
	if err := r.read(4*blockSize, 8); err == nil || errors.Is(err, ErrOutage) || r.failed != mediumTries {
		t.Fatalf("%d tries: %v", r.failed, err)
	}
	if err := r.read(4*blockSize, 1); err == nil || r.failed != 2*mediumTries-1 {
		t.Errorf("%d tries in all: %v", r.failed, err)
	}
}

func TestAReadWaitsOutAnOutageUpToPatience(t *testing.T) {
	for outage, want := range map[time.Duration]error{Patience / 2: nil, 2 * Patience: ErrOutage} {
		r := newRig(t)
		r.fail(func(crashdisk.Command) bool { return r.paused < outage })
		if err := r.read(zoneBytes, 1); !errors.Is(err, want) || r.paused < min(outage, Patience) || (r.Disk.Rereads() == 1) != (want == nil) {
			t.Errorf("an outage of %v gave %v after %v, with %d rereads", outage, err, r.paused, r.Disk.Rereads())
		}
	}
}

func TestOnlyAPartWrittenZoneOfADeviceThatAnswersIsStuck(t *testing.T) {
	for name, c := range map[string]struct {
		offset       int64
		reads, stuck bool
	}{
		"part-written": {zoneBytes + blockSize, true, true},
		"outage":       {zoneBytes + blockSize, false, false},
		"empty":        {2 * zoneBytes, true, false},
		"conventional": {blockSize, true, false},
	} {
		r := newRig(t)
		r.fail(func(command crashdisk.Command) bool { return command.Kind == crashdisk.Write || !c.reads })
		if err := r.write(c.offset); err == nil || errors.Is(err, ErrStuck) != c.stuck || r.paused < stuckPatience || (r.paused < Patience) != c.stuck {
			t.Errorf("%s: after %v: %v", name, r.paused, err)
		}
	}
}

func TestAWriteGoesOnFromTheWritePointer(t *testing.T) {
	r := newRig(t)
	data, got := slices.Concat(bytes.Repeat([]byte{1}, blockSize), bytes.Repeat([]byte{2}, blockSize)), zbd.Buffer(2*blockSize)
	r.disk.Hook = func(c crashdisk.Command) error { // half of it lands
		r.disk.Hook = nil
		_, err := r.disk.WriteAt(data[:blockSize], c.Offset)
		return errors.Join(err, crashdisk.ErrMedium)
	}
	n, writeErr := r.WriteAt(data, 2*zoneBytes)
	_, readErr := r.ReadAt(got, 2*zoneBytes)
	if err := errors.Join(writeErr, readErr, r.disk.Refused()); err != nil || n != len(data) || !bytes.Equal(got, data) {
		t.Error(n, err)
	}
}

func TestWhatNoTryCanMendIsReportedAtOnce(t *testing.T) {
	r := newRig(t)
	r.disk.DropCached(rand.New(rand.NewPCG(1, 0)))
	if err := r.write(zoneBytes + blockSize); !errors.Is(err, ErrDropped) {
		t.Error(err)
	}
	r.disk.SetCondition(2, zbd.Offline)
	for _, err := range []error{r.read(2*zoneBytes, 1), r.write(2 * zoneBytes), r.ResetZone(2)} {
		if !errors.Is(err, ErrZoneFailed) {
			t.Error(err)
		}
	}
	r.fail(func(crashdisk.Command) bool { return true })
	if err := r.Flush(); err == nil || r.failed != 1 || r.paused != 0 {
		t.Errorf("%d flushes, and pauses of %v: %v", r.failed, r.paused, err)
	}
}

// resetting reports no zones while it is down.
type resetting struct {
	zbd.Device
	down func() bool
}

func (d resetting) ReportZones(first int, zones []zbd.Zone) (int, error) {
	if d.down() {
		return 0, crashdisk.ErrMedium
	}
	return d.Device.ReportZones(first, zones)
}

func TestAWriteOutlivesALinkReset(t *testing.T) {
	r := newRig(t)
	down := func() bool { return r.paused < 4*stuckPatience }
	r.Device = NewDevice(resetting{r.disk, down})
	r.fail(func(crashdisk.Command) bool { return down() })
	if err := r.write(zoneBytes + blockSize); err != nil || r.failed == 0 {
		t.Error(r.failed, err)
	}
}
