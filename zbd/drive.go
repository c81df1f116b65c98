package zbd

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/blkzoned.h. The request numbers are those of the generic ioctl
// encoding, which amd64, arm64, riscv64 and s390x share.
const (
	sectorBytes = 512 // the unit of the zone ioctls, whatever the block size

	blkReportZone = 0xc0101282
	blkResetZone  = 0x40101283
	blkOpenZone   = 0x40101286
	blkCloseZone  = 0x40101287
	blkFinishZone = 0x40101288

	reportHasCapacity = 1

	typeConventional = 0x1

	conditionEmpty        = 0x1
	conditionImplicitOpen = 0x2
	conditionExplicitOpen = 0x3
	conditionClosed       = 0x4
	conditionReadOnly     = 0xd
	conditionFull         = 0xe
	conditionOffline      = 0xf
)

// reportPageZones is the most zones that one ioctl asks for.
const reportPageZones = 1024

type blkZone struct {
	start, length, writePointer uint64
	kind, condition             uint8
	_                           [6]byte
	capacity                    uint64
	_                           [24]byte
}

type blkZoneReport struct {
	sector       uint64
	count, flags uint32
	zones        [reportPageZones]blkZone
}

type blkZoneRange struct{ sector, sectors uint64 }

// drive is a zoned block device of Linux.
type drive struct {
	*disk
	geometry Geometry
}

func openDrive(f *os.File, readOnly bool) (Device, error) {
	q, err := queueOf(f)
	if err != nil {
		return nil, err
	}
	if err := q.checkZoned(f.Name()); err != nil {
		return nil, err
	}
	if !readOnly {
		var system unix.Utsname
		if err := unix.Uname(&system); err != nil {
			return nil, fmt.Errorf("uname: %w", err)
		}
		if err := q.orderWrites(f.Name(), unix.ByteSliceToString(system.Release[:])); err != nil {
			return nil, err
		}
	}
	d, err := newDisk(f, q.dir)
	if err != nil {
		return nil, err
	}
	return &drive{d, q.geometry}, nil
}

func (d *drive) Geometry() Geometry { return d.geometry }

func (d *drive) ReadAt(p []byte, offset int64) (int, error) {
	if err := d.geometry.checkZoneRange(offset, len(p), d.sizeBytes); err != nil {
		return 0, err
	}
	return d.disk.ReadAt(p, offset)
}

func (d *drive) WriteAt(p []byte, offset int64) (int, error) {
	if err := d.geometry.checkZoneRange(offset, len(p), d.sizeBytes); err != nil {
		return 0, err
	}
	n, err := d.disk.WriteAt(p, offset)
	if err != nil {
		return n, d.explainWrite(err, offset+int64(n), len(p)-n)
	}
	return n, nil
}

// explainWrite tells a broken rule from a fault of the drive. The kernel reports
// both as EIO, so it looks at the zone.
func (d *drive) explainWrite(err error, offset int64, length int) error {
	zone, start := int(offset/d.geometry.ZoneBytes), offset%d.geometry.ZoneBytes
	var report [1]Zone
	if _, reportErr := d.ReportZones(zone, report[:]); reportErr != nil {
		return d.explainGone(err)
	}
	z, end := report[0], start+int64(length)
	if z.Condition == Conventional || z.Condition == ReadOnly || z.Condition == Offline {
		return err
	}
	// A write that failed part of the way leaves the pointer inside its range.
	if z.WrittenBytes < start || z.WrittenBytes >= end || end > z.CapacityBytes {
		return fmt.Errorf("%w: %d bytes at %d in zone %d, whose write pointer is at %d of %d: %w",
			ErrRefused, length, start, zone, z.WrittenBytes, z.CapacityBytes, err)
	}
	return explainLimit(err)
}

// explainLimit names the two errors that the kernel has for the limits on zones.
func explainLimit(err error) error {
	switch {
	case errors.Is(err, unix.ETOOMANYREFS):
		return fmt.Errorf("%w: too many open zones: %w", ErrRefused, err)
	case errors.Is(err, unix.EOVERFLOW):
		return fmt.Errorf("%w: too many active zones: %w", ErrRefused, err)
	}
	return err
}

func (d *drive) ReportZones(first int, zones []Zone) (int, error) {
	zones, err := d.geometry.reportable(first, zones)
	if err != nil {
		return 0, err
	}
	page := new(blkZoneReport)
	for done := 0; done < len(zones); done += int(page.count) {
		page.sector = uint64(int64(first+done) * d.geometry.ZoneBytes / sectorBytes)
		page.count = uint32(min(len(zones)-done, reportPageZones))
		if err := d.ioctl(blkReportZone, unsafe.Pointer(page)); err != nil {
			return done, d.explainGone(fmt.Errorf("report zone %d of %s: %w", first+done, d.file.Name(), err))
		}
		if page.count == 0 {
			return done, d.explainGone(fmt.Errorf("%s reports only %d of its %d zones. See `dmesg` for the reason", d.file.Name(), first+done, d.geometry.Zones))
		}
		for i, z := range page.zones[:page.count] {
			zones[done+i] = z.decode(page.flags)
		}
	}
	return len(zones), nil
}

func (z blkZone) decode(reportFlags uint32) Zone {
	capacity := int64(z.length) * sectorBytes
	if reportFlags&reportHasCapacity != 0 {
		capacity = int64(z.capacity) * sectorBytes
	}
	written := int64(z.writePointer-z.start) * sectorBytes
	switch {
	case z.condition == conditionReadOnly:
		return Zone{capacity, 0, ReadOnly}
	case z.kind == typeConventional && z.condition != conditionOffline:
		return Zone{capacity, 0, Conventional}
	case z.condition == conditionEmpty:
		return Zone{capacity, 0, Empty}
	case z.condition == conditionImplicitOpen || z.condition == conditionExplicitOpen:
		return Zone{capacity, written, Opened}
	case z.condition == conditionClosed:
		return Zone{capacity, written, Closed}
	case z.condition == conditionFull:
		return Zone{capacity, capacity, Full}
	}
	return Zone{capacity, 0, Offline}
}

func (d *drive) ResetZone(zone int) error  { return d.command("reset", blkResetZone, zone) }
func (d *drive) OpenZone(zone int) error   { return d.command("open", blkOpenZone, zone) }
func (d *drive) CloseZone(zone int) error  { return d.command("close", blkCloseZone, zone) }
func (d *drive) FinishZone(zone int) error { return d.command("finish", blkFinishZone, zone) }

func (d *drive) command(verb string, request uintptr, zone int) error {
	if err := d.geometry.checkZone(zone); err != nil {
		return err
	}
	start := int64(zone) * d.geometry.ZoneBytes
	length := min(d.geometry.ZoneBytes, d.sizeBytes-start) // the last zone may be short
	span := blkZoneRange{uint64(start / sectorBytes), uint64(length / sectorBytes)}
	if err := d.ioctl(request, unsafe.Pointer(&span)); err != nil {
		return d.explainGone(explainLimit(fmt.Errorf("%s zone %d of %s: %w", verb, zone, d.file.Name(), err)))
	}
	return nil
}

func (d *drive) ioctl(request uintptr, argument unsafe.Pointer) error {
	return uninterrupted(func() error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, d.file.Fd(), request, uintptr(argument)); errno != 0 {
			return errno
		}
		return nil
	})
}
