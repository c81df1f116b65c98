//go:build kernel

package zbd

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func testDevice(t *testing.T, variable string) string {
	path := os.Getenv(variable)
	if path == "" {
		t.Fatalf("set %s to a device whose data may be destroyed, or run scripts/vm/test", variable)
	}
	return path
}

func TestDriveConforms(t *testing.T) { conform(t, testDevice(t, "STLD_TEST_DEVICE")) }

func TestDriveIsNoCache(t *testing.T) {
	_, err := OpenDisk(testDevice(t, "STLD_TEST_DEVICE"), true)
	wantError(t, err, "is a zoned device")
}

func TestDriveGetsTheFlush(t *testing.T) {
	r := newRig(t, testDevice(t, "STLD_TEST_DEVICE"))
	q, err := queueOf(r.Device.(*drive).file)
	must(t, err)
	if mode, err := q.text("write_cache"); err == nil && mode == "write through" {
		t.Skip("the device has no write cache")
	}
	flushes := func() string {
		stat, err := os.ReadFile(filepath.Join(q.diskDir, "stat"))
		must(t, err)
		return strings.Fields(string(stat))[15]
	}
	before := flushes()
	must(t, r.Flush())
	if flushes() == before {
		t.Fatal("the kernel counted no flush")
	}
}

func TestPlainDevice(t *testing.T) {
	path := testDevice(t, "STLD_TEST_PLAIN_DEVICE")
	_, err := Open(path, false)
	wantError(t, err, "not a zoned device")
	d, err := OpenDisk(path, false)
	must(t, err)
	conformDisk(t, d)

	dir := t.TempDir()
	must(t, exec.Command("mkfs.ext4", "-qF", path).Run())
	must(t, unix.Mount(path, dir, "ext4", 0, ""))
	_, err = OpenDisk(path, true)
	must(t, unix.Unmount(dir, 0))
	if !errors.Is(err, ErrBusy) {
		t.Fatalf("a mounted device: %v", err)
	}
}

func TestFullFileSystem(t *testing.T) {
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, 0)) })
	path := filepath.Join(dir, "disk")
	must(t, Emulate(path, Emulation{ZoneBytes: 4 << 20, Sequential: 2000}))
	r := newRig(t, path)
	if err := r.write(0, 0, 2<<20); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("got %v, want ENOSPC", err)
	}
	r.wantZone(0, Empty, 0)
	must(t, r.FinishZone(1999)) // in a page of the table that nothing has touched
	must(t, r.ResetZone(0))
	must(t, r.write(1, 0, BlockSize))
}
