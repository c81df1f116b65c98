package stl

import (
	"syscall"
	"testing"

	"stld/internal/crashdisk"
	"stld/recovery"
)

func TestCacheDeviceIsRefusedByName(t *testing.T) {
	for _, s := range []shape{hybrid, zns} {
		r, other := usedRig(t, s, "auto"), newRig(t, s, "auto")
		r.writeBlocks(1, 1)
		r.flush()
		oldZoned, oldCache := r.zoned.Clone(), r.cache.Clone()
		for range 2 {
			r.writeBlocks(1, 1)
			r.settle()
		}
		r.close()
		zoned, cache := r.zoned, r.cache
		for words, disks := range map[string][2]*crashdisk.Disk{
			"the settings name none":  {zoned, nil},
			"the-ssd is not the":      {zoned, crashdisk.Plain(s.cacheBlocks)},
			"the-ssd is the wrong":    {zoned, other.cache},
			"the-ssd is out of date":  {zoned, oldCache},
			"the-disk is out of date": {oldZoned, cache},
		} {
			r.zoned, r.cache = disks[0], disks[1]
			r.untouched(func() { r.expectError(r.tryOpen(), recovery.ErrCacheDevice, words) })
		}
		r.zoned, r.cache = zoned, cache
		r.open()
		r.expectAll()
	}
}

func TestAddAndRemoveCacheDevice(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := usedRig(t, smr, policy)
		r.close()
		r.cache = crashdisk.Plain(300)
		r.expectError(r.tryOpen(), recovery.ErrCacheDevice, "stlctl cache add")
		r.must(recovery.AddCache(r.disks(), r.store, false))
		r.expectError(recovery.AddCache(r.disks(), r.store, true), recovery.ErrCacheDevice, "already has")
		r.open()
		r.expectAll()
		for range 300 {
			r.act()
		}
		r.writeBlocks(77, 1)
		r.close()
		r.expectError(recovery.RemoveCache(r.disks(), r.store), recovery.ErrCacheDevice, "Drain it")
		r.open()
		r.drain()
		r.close()
		r.must(recovery.RemoveCache(r.disks(), r.store))
		r.cut()
		r.cache, r.store.states = nil, nil
		r.open()
		r.expectAll()
	})
}

func TestCutWhileAddingCacheDevice(t *testing.T) {
	base := usedRig(t, smr, "auto")
	base.close()
	for points, stopped := 0, true; stopped; points += pointStep() {
		r := base.fork(uint64(points))
		r.cache = crashdisk.Plain(300)
		stopped = r.stopAfter(points, func() { r.must(recovery.AddCache(r.disks(), r.store, false)) })
		if r.cut(); r.tryOpen() != nil && stopped {
			r.cache = nil
			r.open()
		}
		r.expectAll()
		r.kill()
	}
}

func TestZNSNeedsItsCacheDevice(t *testing.T) {
	r := newRig(t, zns, "auto")
	r.close()
	r.expectError(recovery.RemoveCache(r.disks(), r.store), recovery.ErrCacheDevice, "cannot do without")
}

func TestReadCacheServesAndForgets(t *testing.T) {
	r := fullRig(t, hybrid, "auto")
	hot := func() {
		for block := range int64(30) {
			r.expect(block*blockSize, blockSize)
			for r.step(false) {
			}
		}
	}
	for range 4 {
		hot()
	}
	before := r.Stats()
	hot()
	if after := r.Stats(); after.DeviceReadBytes != before.DeviceReadBytes || after.ReadSSDHits != before.ReadSSDHits+30 || after.ReadSSDWrites != 30 {
		t.Fatalf("before %+v\nafter %+v", before, after)
	}
	r.writeBlocks(3, 2)
	r.trim(10*blockSize, blockSize)
	hot()

	for block := range r.cache.Size() / blockSize {
		if slot := int(block) - 2 + r.media.ConventionalSlots; slot >= r.readCache.Span().From {
			r.cache.Flip(block, 77)
		}
	}
	hot()

	// It holds only clean data: a device that fails costs nothing but hits.
	r.drain()
	r.cache.Hook = func(crashdisk.Command) error { return crashdisk.ErrMedium }
	hot()
}

func TestWriteInTheMiddleOfAPull(t *testing.T) {
	r := fullRig(t, hybrid, "auto")
	for range 10 {
		r.expect(0, blockSize)
	}
	pulls := 0
	r.cache.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Write && !c.Done {
			pulls++
			r.writeBlocks(0, 1)
		}
		return nil
	}
	r.step(false)
	if r.cache.Hook = nil; pulls != 1 {
		t.Fatalf("%d pulls", pulls)
	}
	r.settle()
	r.expect(0, blockSize)
}

func TestOutageOfTheCacheDeviceLosesNothing(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r := fullRig(t, hybrid, policy)
		r.writeBlocks(7, 1)
		r.settle()
		r.cache.Hook = func(crashdisk.Command) error { return crashdisk.ErrMedium }
		r.expectError(r.Drain(t.Context(), func(int, int) {}), syscall.EIO, "the-ssd: the device does not answer")
		r.cache.Hook = nil
		r.kill()
		r.open()
		r.expectAll()
	})
}
