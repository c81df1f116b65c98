package zbd

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestOpenExplains(t *testing.T) {
	dir := t.TempDir()
	plain := filepath.Join(dir, "plain")
	must(t, os.WriteFile(plain, nil, 0o600))
	_, err := Open(plain, false)
	wantError(t, err, "stlctl emulate")
	_, err = Open(dir, false)
	wantError(t, err, "neither a block device nor a plain file")
	if _, err := Open(filepath.Join(dir, "missing"), false); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing device: %v", err)
	}
	_, err = OpenDisk(emulated(t, smr), false)
	wantError(t, err, "is an emulated zoned disk")
}

func TestCacheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cache")
	must(t, os.WriteFile(path, make([]byte, 3*BlockSize+100), 0o600))
	d, err := OpenDisk(path, false)
	must(t, err)
	if d.Size() != 3*BlockSize {
		t.Fatalf("the size is %d", d.Size())
	}
	if _, err := OpenDisk(path, true); !errors.Is(err, ErrBusy) {
		t.Fatalf("a second OpenDisk: %v", err)
	}
	conformDisk(t, d)
}

// fakeSysfs makes the folder of a host-managed disk, with some files changed or added.
func fakeSysfs(t *testing.T, changes map[string]string) string {
	dir := filepath.Join(t.TempDir(), "sdx")
	for _, files := range []map[string]string{{
		"queue/zoned": "host-managed", "queue/chunk_sectors": "524288", "queue/nr_zones": "100",
		"queue/logical_block_size": "512", "queue/zone_write_granularity": "4096", "queue/max_open_zones": "128",
		"mq/0/cpu_list": "0", "sdx1/partition": "1",
	}, changes} {
		for name, text := range files {
			must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
			must(t, os.WriteFile(filepath.Join(dir, name), []byte(text+"\n"), 0o600))
		}
	}
	return dir
}

func fakeQueue(t *testing.T, changes map[string]string) queue {
	q, err := readQueue(fakeSysfs(t, changes))
	must(t, err)
	return q
}

func TestQueueLimits(t *testing.T) {
	q := fakeQueue(t, nil)
	must(t, q.checkZoned("disk"))
	if want := (Geometry{ZoneBytes: 256 << 20, Zones: 100, GranularityBytes: 4096, MaxOpen: 128}); q.geometry != want {
		t.Fatalf("got %+v, want %+v", q.geometry, want)
	}
	wantError(t, fakeQueue(t, map[string]string{"queue/zoned": "none"}).checkZoned("disk"), "not a zoned device")
	wantError(t, fakeQueue(t, map[string]string{"queue/zone_write_granularity": "16384"}).checkZoned("disk"), "units of 16384")
	q, err := readQueue(filepath.Join(fakeSysfs(t, nil), "sdx1"))
	must(t, err)
	wantError(t, q.checkZoned("disk"), "/dev/sdx,")
}

func TestHostAwareDrives(t *testing.T) {
	const own = "device/scsi_disk/0:0:0:0/zoned_cap"
	old := fakeQueue(t, map[string]string{"queue/zoned": "host-aware"})
	must(t, old.checkZoned("disk"))
	if !old.geometry.HostAware || fakeQueue(t, map[string]string{own: "host-managed"}).geometry.HostAware {
		t.Error("host-aware and host-managed drives are mixed up")
	}
	wantError(t, fakeQueue(t, map[string]string{"queue/zoned": "none", own: "host-aware"}).checkZoned("disk"), "Linux hides from 6.8 on")
}

func TestScheduler(t *testing.T) {
	const before = "[none] mq-deadline"
	for release, want := range map[string]string{"5.15.0": "mq-deadline", "6.9.12": "mq-deadline", "6.10.0-rc1": before, "7.0.1": before} {
		q := fakeQueue(t, map[string]string{"queue/scheduler": before})
		must(t, q.orderWrites("disk", release))
		if got, err := q.text("scheduler"); err != nil || got != want {
			t.Errorf("Linux %s: the scheduler is %q, want %q: %v", release, got, want, err)
		}
	}
	unwritable := fakeQueue(t, map[string]string{"queue/scheduler/folder": ""})
	wantError(t, unwritable.orderWrites("disk", "6.1.0"), "echo mq-deadline > /sys/block/sdx/queue/scheduler")
}

func TestDecodeZone(t *testing.T) {
	z := blkZone{start: 64, length: 64, capacity: 48, writePointer: 1 << 60, kind: 2}
	for condition, want := range map[uint8]Zone{
		conditionFull:     {48 * 512, 48 * 512, Full},
		conditionReadOnly: {48 * 512, 0, ReadOnly},
		conditionOffline:  {48 * 512, 0, Offline},
	} {
		z.condition = condition
		if got := z.decode(reportHasCapacity); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	if got := z.decode(0).CapacityBytes; got != 64*512 {
		t.Errorf("the capacity is %d in a report without capacities", got)
	}
}
