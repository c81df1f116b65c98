package disks

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// fakeSysfs stands in for /sys during a test.
type fakeSysfs struct{ *testing.T }

func (f fakeSysfs) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fakeSysfs) put(path, text string) {
	f.must(os.MkdirAll(filepath.Dir(filepath.Join(sysfs, path)), 0o700))
	f.must(os.WriteFile(filepath.Join(sysfs, path), []byte(text+"\n"), 0o600))
}

func (f fakeSysfs) link(path, device string) {
	f.must(os.MkdirAll(filepath.Dir(path), 0o700))
	f.must(os.Symlink(filepath.Join(sysfs, "block", device), path))
}

// In newStack, dm-0 lies on md0, which mirrors a partition of one volume and the whole of another.
// /proc lies on the device that is named.
func newStack(t *testing.T, underProc string) fakeSysfs {
	usual := sysfs
	t.Cleanup(func() { sysfs = usual })
	sysfs = t.TempDir()
	f := fakeSysfs{t}
	f.put("block/nbd0/backend", Identifier("left", "1"))
	f.put("block/nbd0/nbd0p1/partition", "1")
	f.put("block/nbd1/backend", Identifier("with:colon", "2"))
	f.put("block/nbd2/backend", Identifier("apart", "3"))
	f.link(sysfs+"/block/md0/slaves/nbd0p1", "nbd0/nbd0p1")
	f.link(sysfs+"/block/md0/slaves/nbd1", "nbd1")
	f.link(sysfs+"/block/dm-0/slaves/md0", "md0")
	var stat unix.Stat_t
	f.must(unix.Stat("/proc", &stat))
	f.link(deviceDir(stat.Dev), underProc)
	return f
}

func TestVolumeIsFoundUnderAStackOfDevices(t *testing.T) {
	f := newStack(t, "dm-0")
	for name, want := range map[string]string{"left": "/dev/nbd0", "with:colon": "/dev/nbd1", "apart": "", "lef": ""} {
		if got := volumeUnder([]string{sysfs + "/block/dm-0"}, name); got != want {
			t.Errorf("%s is found at %q, want %q", name, got, want)
		}
	}

	if got := VolumeUnder("/proc/not/yet/made", "left"); got != "/dev/nbd0" {
		t.Errorf("a missing folder is found on %q", got)
	}
	f.put("block/loop0/loop/backing_file", "/proc/image")
	if got := volumeUnder([]string{sysfs + "/block/loop0"}, "left"); got != "/dev/nbd0" {
		t.Errorf("a loop device is found on %q", got)
	}
}

func TestPartitionSpinsIfItsDiskDoes(t *testing.T) {
	f := newStack(t, "nbd0/nbd0p1")
	for text, want := range map[string]bool{"0": false, "1": true} {
		f.put("block/nbd0/queue/rotational", text)
		if got := Rotational("/proc"); got != want {
			t.Errorf("with rotational = %s: %v", text, got)
		}
	}
}

func TestLayersComeFromTheTop(t *testing.T) {
	f := newStack(t, "dm-0")
	f.put("block/dm-0/dm/name", "vault")
	f.put("block/loop0/loop/backing_file", "/proc/image")
	f.put("block/sda/size", "1")
	f.link(sysfs+"/block/md0/slaves/sda", "sda")
	f.link(sysfs+"/dev/block/253:0", "dm-0")
	f.link(sysfs+"/dev/block/7:0", "loop0")
	f.link(sysfs+"/dev/block/43:32", "nbd2")
	mounts := []*procfs.MountInfo{
		{MajorMinorVer: "253:0", MountPoint: `/my\040vault`},
		{MajorMinorVer: "7:0", MountPoint: "/image"},
		{MajorMinorVer: "43:32", MountPoint: "/image"},
	}
	var got []string
	for _, layer := range above("left", mounts) {
		got = append(got, fmt.Sprint(layer.Kind, " ", layer.Path, " ", layer.Covered))
		if want := []string{"left", "with:colon", ""}; !slices.Equal(layer.Volumes, want) {
			t.Errorf("%s lies on %q, want %q", layer.Path, layer.Volumes, want)
		}
	}
	want := []string{
		"mount /image true", "loop device /dev/loop0 false", "mount /my vault false",
		"mapped device /dev/mapper/vault false", "RAID array /dev/md0 false",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
