package stl

import (
	"sync/atomic"

	"stld/recovery"
	"stld/zbd"
)

// counters count from the volume's start.
type counters struct {
	hostRead, hostWritten atomic.Int64 // bytes
	flushes               atomic.Int64
	throttled             atomic.Int64 // nanoseconds

	zoned, cache countedDisk
}

// countedDisk counts what a device is sent.
type countedDisk struct {
	zbd.Disk
	read, written           atomic.Int64
	readErrors, writeErrors atomic.Int64
}

func (d *countedDisk) ReadAt(p []byte, offset int64) (int, error) {
	n, err := d.Disk.ReadAt(p, offset)
	if d.read.Add(int64(n)); err != nil {
		d.readErrors.Add(1)
	}
	return n, err
}

func (d *countedDisk) WriteAt(p []byte, offset int64) (int, error) {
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

// watch returns the same disks, counted.
func (c *counters) watch(d recovery.Disks) recovery.Disks {
	c.zoned.Disk, c.cache.Disk = d.Zoned, d.Cache
	if d.Zoned = &(countedDevice{d.Zoned, &c.zoned}); d.Cache != nil {
		d.Cache = &c.cache
	}
	return d
}
