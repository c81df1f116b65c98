package disks

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"

	"stld/internal/host/fstab"
)

// Kind is what a Layer is.
type Kind string

const (
	Mount         Kind = "mount"
	Array         Kind = "RAID array"
	LogicalVolume Kind = "logical volume"
	Mapping       Kind = "mapped device"
	Loop          Kind = "loop device"
)

// Layer is a mount or a block device that lies on a volume, straight or through others.
type Layer struct {
	Kind Kind
	Path string // the mount point, or the device's usual name
	Node string // the kernel's name for a device, such as /dev/dm-0
	// Volumes lie at its bottom, with "" for each disk that is none.
	Volumes []string
	// Covered is set for a mount that is hidden by another at the same place.
	Covered bool
	height  int
}

// Above returns the layers on the named volume, each before those that it lies on.
// It sees only the mounts of this namespace.
func Above(name string) ([]Layer, error) {
	mounts, err := procfs.GetMounts()
	if err != nil {
		return nil, err
	}
	return above(name, mounts), nil
}

// MountedBy tells whether the namespace of a process has a mount on the named volume.
func MountedBy(pid int, name string) bool {
	mounts, _ := procfs.GetProcMounts(pid) // the process may have ended
	return slices.ContainsFunc(mounts, func(mount *procfs.MountInfo) bool {
		return volumeUnder(mountDevices(mount), name) != ""
	})
}

func above(name string, mounts []*procfs.MountInfo) []Layer {
	var layers []Layer
	add := func(layer Layer, lower []string) {
		layer.Volumes, layer.height = bottom(lower, maxStackDepth)
		if slices.Contains(layer.Volumes, name) {
			layers = append(layers, layer)
		}
	}
	// Devices first: at one height, a loop device on a file comes before the file's mount.
	for _, dir := range list(sysfs, "block/*") {
		if layer, ok := deviceLayer(dir); ok {
			layer.Node = "/dev/" + filepath.Base(dir)
			add(layer, below(dir))
		}
	}
	seen := map[string]bool{}
	for _, mount := range slices.Backward(mounts) {
		path := fstab.Unescape(mount.MountPoint)
		add(Layer{Kind: Mount, Path: path, Covered: seen[path]}, mountDevices(mount))
		seen[path] = true
	}
	slices.SortStableFunc(layers, func(a, b Layer) int { return cmp.Compare(b.height, a.height) })
	return layers
}

func deviceLayer(dir string) (layer Layer, ok bool) {
	node, mapped := filepath.Base(dir), attribute(dir, "dm/name")
	switch {
	case strings.HasPrefix(attribute(dir, "dm/uuid"), "LVM-"):
		return Layer{Kind: LogicalVolume, Path: "/dev/mapper/" + mapped}, true
	case mapped != "":
		return Layer{Kind: Mapping, Path: "/dev/mapper/" + mapped}, true
	case strings.HasPrefix(node, "md"):
		return Layer{Kind: Array, Path: "/dev/" + node}, true
	case strings.HasPrefix(node, "loop"):
		return Layer{Kind: Loop, Path: "/dev/" + node}, true
	}
	return Layer{}, false
}

// bottom returns the volumes under some devices, and the length of the longest way down.
func bottom(dirs []string, depth int) (volumes []string, height int) {
	if depth == 0 {
		return nil, 0
	}
	for _, link := range dirs {
		dir, err := filepath.EvalSymlinks(link)
		if err != nil {
			continue
		}
		lower, lowerHeight := bottom(below(dir), depth-1)
		if len(lower) == 0 {
			name, _, _ := identity(dir)
			lower = []string{name}
		}
		volumes, height = append(volumes, lower...), max(height, lowerHeight+1)
	}
	return volumes, height
}
