package disks

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"stld/internal/host/fstab"
)

// maxStackDepth bounds the walk down a stack of devices.
const maxStackDepth = 16

// VolumeUnder returns the block device of the named volume if path, which need not
// exist yet, is stored on it: directly, or through partitions, md, device-mapper,
// loop devices or btrfs. Otherwise it returns "".
func VolumeUnder(path, name string) string { return volumeUnder(devicesOf(path), name) }

func volumeUnder(dirs []string, name string) string {
	return findBelow(dirs, maxStackDepth, func(dir string) bool {
		found, _, ok := identity(dir)
		return ok && found == name
	})
}

// findBelow returns the first device that is wanted, of those with these folders in sysfs and all under them, or "".
func findBelow(dirs []string, depth int, wanted func(dir string) bool) string {
	if depth == 0 {
		return ""
	}
	for _, link := range dirs {
		dir, err := filepath.EvalSymlinks(link)
		if err != nil {
			continue
		}
		if wanted(dir) {
			return "/dev/" + filepath.Base(dir)
		}
		if device := findBelow(below(dir), depth-1, wanted); device != "" {
			return device
		}
	}
	return ""
}

// below returns the folders in sysfs of the devices that a device lies straight on.
func below(dir string) []string {
	dirs := list(dir, "slaves/*")
	if attribute(dir, "partition") != "" {
		dirs = append(dirs, filepath.Dir(dir))
	}
	if file := attribute(dir, "loop/backing_file"); file != "" {
		dirs = append(dirs, devicesOf(file)...)
	}
	return dirs
}

// Rotational tells whether a block device spins, or the one that holds a file.
func Rotational(path string) bool {
	return slices.ContainsFunc(devicesOf(path), func(dir string) bool {
		dir, err := filepath.EvalSymlinks(dir)
		if err != nil {
			return false
		}
		if attribute(dir, "partition") != "" {
			dir = filepath.Dir(dir)
		}
		return attribute(dir, "queue/rotational") == "1"
	})
}

// devicesOf returns the folders in sysfs of the block devices that hold path, or that it is.
func devicesOf(path string) []string {
	var stat unix.Stat_t
	for unix.Stat(path, &stat) != nil {
		if path == filepath.Dir(path) {
			return nil
		}
		path = filepath.Dir(path)
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return []string{deviceDir(stat.Rdev)}
	}
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) == nil && uint32(fs.Type) == unix.BTRFS_SUPER_MAGIC {
		return btrfsDevices(path)
	}
	return []string{deviceDir(stat.Dev)}
}

func deviceDir(number uint64) string {
	return fmt.Sprintf("%s/dev/block/%d:%d", sysfs, unix.Major(number), unix.Minor(number))
}

func btrfsDevices(path string) []string {
	path, pathErr := filepath.EvalSymlinks(path)
	mounts, mountsErr := procfs.GetMounts()
	if pathErr != nil || mountsErr != nil {
		return nil
	}
	for _, mount := range slices.Backward(mounts) {
		if mount.FSType == "btrfs" && strings.HasPrefix(path+"/", strings.TrimSuffix(fstab.Unescape(mount.MountPoint), "/")+"/") {
			return mountDevices(mount)
		}
	}
	return nil
}

// mountDevices returns the folders in sysfs of the devices that are mounted.
func mountDevices(mount *procfs.MountInfo) []string {
	if mount.FSType != "btrfs" {
		return []string{sysfs + "/dev/block/" + mount.MajorMinorVer}
	}
	// btrfs makes up its device numbers, so go by the mount's source.
	source, err := filepath.EvalSymlinks(fstab.Unescape(mount.Source))
	if err != nil {
		return nil
	}
	for _, members := range list(sysfs, "fs/btrfs/*/devices") {
		if _, err := os.Stat(filepath.Join(members, filepath.Base(source))); err == nil {
			return list(members, "*")
		}
	}
	return nil
}
