package disks

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// maxStackDepth bounds the walk down a stack of devices.
const maxStackDepth = 16

// VolumeUnder returns the block device of the named volume if path, which need not
// exist yet, is stored on it: directly, or through partitions, md, device-mapper,
// loop devices or btrfs. Otherwise it returns "".
func VolumeUnder(path, name string) string { return volumeUnder(devicesOf(path), name, maxStackDepth) }

func volumeUnder(dirs []string, name string, depth int) string {
	if depth == 0 {
		return ""
	}
	for _, link := range dirs {
		dir, err := filepath.EvalSymlinks(link)
		if err != nil {
			continue
		}
		if found, _, ok := identity(dir); ok && found == name {
			return "/dev/" + filepath.Base(dir)
		}
		below := list(dir, "slaves/*")
		if attribute(dir, "partition") != "" {
			below = append(below, filepath.Dir(dir))
		}
		if file := attribute(dir, "loop/backing_file"); file != "" {
			below = append(below, devicesOf(file)...)
		}
		if device := volumeUnder(below, name, depth-1); device != "" {
			return device
		}
	}
	return ""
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

// btrfsDevices goes by the mount's source, since btrfs makes up its device numbers.
func btrfsDevices(path string) []string {
	path, pathErr := filepath.EvalSymlinks(path)
	mounts, mountsErr := procfs.GetMounts()
	if pathErr != nil || mountsErr != nil {
		return nil
	}
	for _, mount := range slices.Backward(mounts) {
		if mount.FSType != "btrfs" || !strings.HasPrefix(path+"/", strings.TrimSuffix(mount.MountPoint, "/")+"/") {
			continue
		}
		source, err := filepath.EvalSymlinks(mount.Source)
		for _, members := range list(sysfs, "fs/btrfs/*/devices") {
			if _, absent := os.Stat(filepath.Join(members, filepath.Base(source))); err == nil && absent == nil {
				return list(members, "*")
			}
		}
		break
	}
	return nil
}
