package stl

import (
	"sync/atomic"

	"stld/recovery"
	"stld/stl/internal/schedule"
	"stld/zbd"
)

// counters count from the volume's start.
type counters struct {
	hostRead, hostWritten atomic.Int64 // bytes
	flushes               atomic.Int64
	throttled             atomic.Int64 // nanoseconds

	zoned, cache countedDisk
}

// countedDisk counts what a device is sent, and tells a scheduler.
type countedDisk struct {
	zbd.Disk
	schedule                *schedule.Scheduler // or nil
	read, written           atomic.Int64
	readErrors, writeErrors atomic.Int64
}

func (d *countedDisk) ReadAt(p []byte, offset int64) (int, error) {
	defer d.schedule.DeviceRead(d.schedule.DeviceReading(), offset, len(p))
	n, err := d.Disk.ReadAt(p, offset)
	if d.read.Add(int64(n)); err != nil {
		d.readErrors.Add(1)
	}
	return n, err
}

func (d *countedDisk) WriteAt(p []byte, offset int64) (int, error) {
	defer d.schedule.DeviceWrote(offset, len(p))
	n, err := d.Disk.WriteAt(p, offset)
	if d.written.Add(int64(n)); err != nil {
		d.writeErrors.Add(1)
	}
	return n, err
}

type countedDevice struct {
	zbd.Device
	counted *countedDisk
}

func (d countedDevice) ReadAt(p []byte, offset int64) (int, error) {
	return d.counted.ReadAt(p, offset)
}

func (d countedDevice) WriteAt(p []byte, offset int64) (int, error) {
	return d.counted.WriteAt(p, offset)
}

func (d countedDevice) Flush() error {
	defer d.counted.schedule.DeviceFlushed()
	return d.Device.Flush()
}

// watch returns the same disks, counted.
func (c *counters) watch(d recovery.Disks, s *schedule.Scheduler) recovery.Disks {
	c.zoned.Disk, c.zoned.schedule, c.cache.Disk = d.Zoned, s, d.Cache
	if d.Zoned = &(countedDevice{d.Zoned, &c.zoned}); d.Cache != nil {
		d.Cache = &c.cache
	}
	return d
}
