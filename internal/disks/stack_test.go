package disks

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestVolumeIsFoundUnderAStackOfDevices(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	defer func(usual string) { sysfs = usual }(sysfs)
	sysfs = t.TempDir()
	put := func(path, text string) {
		must(os.MkdirAll(filepath.Dir(filepath.Join(sysfs, path)), 0o700))
		must(os.WriteFile(filepath.Join(sysfs, path), []byte(text+"\n"), 0o600))
	}
	link := func(path, target string) {
		must(os.MkdirAll(filepath.Dir(path), 0o700))
		must(os.Symlink(filepath.Join(sysfs, "block", target), path))
	}
	// dm-0 lies on md0, which mirrors a partition of one volume and the whole of another.
	put("block/nbd0/backend", Identifier("left", "1"))
	put("block/nbd0/nbd0p1/partition", "1")
	put("block/nbd1/backend", Identifier("with:colon", "2"))
	put("block/nbd2/backend", Identifier("apart", "3"))
	link(sysfs+"/block/md0/slaves/nbd0p1", "nbd0/nbd0p1")
	link(sysfs+"/block/md0/slaves/nbd1", "nbd1")
	link(sysfs+"/block/dm-0/slaves/md0", "md0")
	for name, want := range map[string]string{"left": "/dev/nbd0", "with:colon": "/dev/nbd1", "apart": "", "lef": ""} {
		if got := volumeUnder([]string{sysfs + "/block/dm-0"}, name, maxStackDepth); got != want {
			t.Errorf("%s is found at %q, want %q", name, got, want)
		}
	}

	var stat unix.Stat_t
	must(unix.Stat("/proc", &stat))
	link(deviceDir(stat.Dev), "dm-0")
	if got := VolumeUnder("/proc/not/yet/made", "left"); got != "/dev/nbd0" {
		t.Errorf("a missing folder is found on %q", got)
	}
	put("block/loop0/loop/backing_file", "/proc/image")
	if got := volumeUnder([]string{sysfs + "/block/loop0"}, "left", maxStackDepth); got != "/dev/nbd0" {
		t.Errorf("a loop device is found on %q", got)
	}
}
