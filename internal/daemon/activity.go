package daemon

import (
	"context"
	"sync/atomic"

	"stld/metadata"
	"stld/recovery"
	"stld/stl"
	"stld/zbd"
)

// activity counts calls into the volume, and out of it to the devices and the store.
type activity struct {
	reads, changes             calls
	deviceReads, deviceChanges calls
	storePages                 atomic.Uint64
}

type calls struct{ begun, ended atomic.Uint64 }

func (c *calls) begin() *calls { c.begun.Add(1); return c }
func (c *calls) end()          { c.ended.Add(1) }

// tally is calls at one moment.
type tally struct {
	ended   uint64
	waiting bool
}

func (c *calls) tally() tally {
	ended := c.ended.Load()
	return tally{ended, c.begun.Load() > ended}
}

// sample is activity at one moment.
type sample struct {
	reads, changes, deviceReads, deviceChanges tally
	storePages                                 uint64
}

func (a *activity) sample() sample {
	return sample{a.reads.tally(), a.changes.tally(), a.deviceReads.tally(), a.deviceChanges.tally(), a.storePages.Load()}
}

// progress rises whenever anything gets done.
func (s sample) progress() uint64 {
	return s.reads.ended + s.changes.ended + s.deviceReads.ended + s.deviceChanges.ended + s.storePages
}

// stuckSince reports whether work has waited from an earlier sample to this one with
// nothing done for it. A change may wait long for cleaning, but that writes to the
// disk; reads that go on beside a change that hangs are no sign of life.
func (s sample) stuckSince(before sample) bool {
	reading := func(s sample) bool { return s.reads.waiting || s.deviceReads.waiting }
	changing := func(s sample) bool { return s.changes.waiting || s.deviceChanges.waiting }
	return reading(before) && reading(s) && s.progress() == before.progress() ||
		changing(before) && changing(s) && s.changes.ended == before.changes.ended && s.deviceChanges.ended == before.deviceChanges.ended
}

// watchedVolume counts the calls of clients.
type watchedVolume struct {
	*stl.Volume
	activity *activity
	drains   atomic.Int32
}

func (v *watchedVolume) ReadAt(p []byte, offset int64) (int, error) {
	defer v.activity.reads.begin().end()
	return v.Volume.ReadAt(p, offset)
}

func (v *watchedVolume) WriteAt(p []byte, offset int64) (int, error) {
	defer v.activity.changes.begin().end()
	return v.Volume.WriteAt(p, offset)
}

func (v *watchedVolume) Trim(offset, length int64) error {
	defer v.activity.changes.begin().end()
	return v.Volume.Trim(offset, length)
}

func (v *watchedVolume) WriteZeros(offset, length int64) error {
	defer v.activity.changes.begin().end()
	return v.Volume.WriteZeros(offset, length)
}

func (v *watchedVolume) Flush() error {
	defer v.activity.changes.begin().end()
	return v.Volume.Flush()
}

func (v *watchedVolume) Drain(ctx context.Context, progress func(done, total int)) error {
	v.drains.Add(1)
	defer v.drains.Add(-1)
	return v.Volume.Drain(ctx, progress)
}

// watch returns devices that count their commands.
func (a *activity) watch(d recovery.Disks) recovery.Disks {
	d.Zoned = watchedDevice{d.Zoned, watchedDisk{d.Zoned, a}}
	if d.Cache != nil {
		d.Cache = watchedDisk{d.Cache, a}
	}
	return d
}

type watchedDisk struct {
	zbd.Disk
	activity *activity
}

func (d watchedDisk) ReadAt(p []byte, offset int64) (int, error) {
	defer d.activity.deviceReads.begin().end()
	return d.Disk.ReadAt(p, offset)
}

func (d watchedDisk) WriteAt(p []byte, offset int64) (int, error) {
	defer d.activity.deviceChanges.begin().end()
	return d.Disk.WriteAt(p, offset)
}

func (d watchedDisk) Flush() error {
	defer d.activity.deviceChanges.begin().end()
	return d.Disk.Flush()
}

func (d watchedDisk) Present() error { return zbd.Present(d.Disk) }

type watchedDevice struct {
	zbd.Device
	disk watchedDisk
}

func (d watchedDevice) ReadAt(p []byte, offset int64) (int, error)  { return d.disk.ReadAt(p, offset) }
func (d watchedDevice) WriteAt(p []byte, offset int64) (int, error) { return d.disk.WriteAt(p, offset) }
func (d watchedDevice) Flush() error                                { return d.disk.Flush() }
func (d watchedDevice) Present() error                              { return d.disk.Present() }

func (d watchedDevice) ResetZone(zone int) error {
	defer d.disk.activity.deviceChanges.begin().end()
	return d.Device.ResetZone(zone)
}

func (d watchedDevice) FinishZone(zone int) error {
	defer d.disk.activity.deviceChanges.begin().end()
	return d.Device.FinishZone(zone)
}

// watchedStore counts the pages that pass, and saves none unless mayWrite agrees.
type watchedStore struct {
	Store    metadata.Folder
	activity *activity
	mayWrite func() error
}

func (s watchedStore) Load(accept func(metadata.Checkpoint) error, load func(metadata.Page) error) error {
	return s.Store.Load(accept, func(page metadata.Page) error {
		s.activity.storePages.Add(1)
		return load(page)
	})
}

// batches gives a save its pages.
type batches = func() ([]metadata.Page, metadata.Checkpoint, bool, error)

func (s watchedStore) Save(next batches) error {
	if err := s.mayWrite(); err != nil {
		return err
	}
	return s.Store.Save(s.counted(next))
}

func (s watchedStore) SaveOnto(base *metadata.Checkpoint, next batches) error {
	if err := s.mayWrite(); err != nil {
		return err
	}
	return s.Store.SaveOnto(base, s.counted(next))
}

func (s watchedStore) SetAside() error { return s.Store.SetAside() }

func (s watchedStore) counted(next batches) batches {
	return func() ([]metadata.Page, metadata.Checkpoint, bool, error) {
		pages, checkpoint, last, err := next()
		s.activity.storePages.Add(uint64(len(pages)))
		return pages, checkpoint, last, err
	}
}
