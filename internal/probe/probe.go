// Package probe finds a host's zoned disks, and tells what stld could do with each.
package probe

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"stld/internal/disks"
	"stld/internal/ondisk"
	"stld/recovery"
	"stld/zbd"
)

// These are variables for tests.
var (
	sysBlock = "/sys/block"
	dev      = "/dev"
)

// State is what stld can do with a disk.
type State string

// The states of a disk.
const (
	Usable    State = "usable"   // blank, and ready for stlctl init
	Occupied  State = "occupied" // usable, but it holds something else
	Formatted State = "formatted"
	Served    State = "served"
	Busy      State = "in use" // by something other than a daemon that answers
	Unusable  State = "unsuitable"
	Unknown   State = "unknown" // this user may not look
)

// Disk is what is known of one disk. The geometry is 0 where it cannot be read.
type Disk struct {
	Path       string `json:"path"`
	StablePath string `json:"stable_path"`
	Model      string `json:"model"`
	State      State  `json:"state"`
	Reason     string `json:"reason"`  // why it is not simply usable
	Warning    string `json:"warning"` // of a setting of the drive that harms a volume, with its fix
	Name       string `json:"name"`    // of the volume, if its settings or daemon were found

	SizeBytes         int64 `json:"size_bytes"`
	ZoneBytes         int64 `json:"zone_bytes"`
	ZoneCapacityBytes int64 `json:"zone_capacity_bytes"`
	Zones             int   `json:"zones"`
	// ConventionalZones is nil unless the disk could be opened.
	ConventionalZones *int `json:"conventional_zones"`
	MaxOpen           int  `json:"max_open"`
	MaxActive         int  `json:"max_active"`
	NeedsCacheDevice  bool `json:"needs_cache_device"`
}

// List returns the paths of the zoned disks, or of all disks that have a size.
func List(all bool) []string {
	paths := []string{}
	entries, _ := os.ReadDir(sysBlock) // without sysfs there are none
	for _, entry := range entries {
		disk := sysDisk(entry.Name())
		zoned := cmp.Or(disk.text("queue/zoned"), "none") != "none"
		if (zoned || all && disk.number("size") > 0) && disk.number("hidden") == 0 {
			paths = append(paths, filepath.Join(dev, entry.Name()))
		}
	}
	slices.SortFunc(paths, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	return paths
}

// sysDisk is the kernel's name for a disk.
type sysDisk string

func (d sysDisk) text(name string) string {
	text, _ := os.ReadFile(filepath.Join(sysBlock, string(d), name)) // not every disk has each
	return strings.TrimSpace(string(text))
}

func (d sysDisk) number(name string) int64 {
	n, _ := strconv.ParseInt(d.text(name), 10, 64)
	return n
}

// Describe tells what can be known of a disk without opening it.
func Describe(path string) Disk {
	const sectorBytes = 512
	d := Disk{Path: path, State: Unknown}
	d.StablePath, _ = StablePath(path)
	if node, err := filepath.EvalSymlinks(path); err == nil && filepath.Dir(node) == dev {
		disk := sysDisk(filepath.Base(node))
		d.Model, d.SizeBytes = disk.text("device/model"), disk.number("size")*sectorBytes
		if d.Zones = int(disk.number("queue/nr_zones")); d.Zones > 0 {
			d.ZoneBytes = disk.number("queue/chunk_sectors") * sectorBytes
			d.MaxOpen, d.MaxActive = int(disk.number("queue/max_open_zones")), int(disk.number("queue/max_active_zones"))
		}
	}
	if w := disks.DriveCacheWarning(path); w != nil {
		d.Warning = w.Message + ". " + w.Mend
	}
	return d
}

// Examine opens the disk for a moment, read-only, and finds its State.
func (d *Disk) Examine() {
	device, err := zbd.Open(d.Path, true)
	switch {
	case errors.Is(err, zbd.ErrBusy):
		d.State = Busy
	case errors.Is(err, os.ErrPermission):
		d.State = Unknown
	case err != nil:
		d.State = Unusable
	default:
		d.State, err = d.examine(device)
		err = errors.Join(err, device.Close())
	}
	if err != nil {
		d.Reason = err.Error()
	}
}

func (d *Disk) examine(device zbd.Device) (State, error) {
	g := device.Geometry()
	d.SizeBytes, d.ZoneBytes, d.Zones, d.MaxOpen, d.MaxActive = device.Size(), g.ZoneBytes, g.Zones, g.MaxOpen, g.MaxActive
	zones, err := zbd.Zones(device)
	if err != nil {
		return Unusable, err
	}
	d.ConventionalZones = new(int)
	for _, z := range zones {
		if z.Condition == zbd.Conventional {
			*d.ConventionalZones++
		} else {
			d.ZoneCapacityBytes = max(d.ZoneCapacityBytes, z.CapacityBytes)
		}
	}

	alone := recovery.Disks{Zoned: device, ZonedName: d.Path}
	rehearsed := alone
	if rehearse(alone, ondisk.FormatOptions{Force: true}) != nil {
		rehearsed.Cache = blankCache{}
		if err := rehearse(rehearsed, ondisk.FormatOptions{Force: true}); err != nil {
			return Unusable, err
		}
		d.NeedsCacheDevice = true
	}
	switch _, err := recovery.Identify(alone); {
	case err == nil:
		return Formatted, CheckModel(alone)
	case errors.Is(err, recovery.ErrNewer), errors.Is(err, recovery.ErrCorrupt):
		return Formatted, err
	}
	if err := CheckModel(alone); err != nil {
		return Unusable, err
	}
	switch err := rehearse(rehearsed, ondisk.FormatOptions{}); {
	case errors.Is(err, recovery.ErrOccupied):
		return Occupied, err
	case err != nil:
		return Unusable, err
	case d.NeedsCacheDevice:
		return Usable, errors.New(d.Path + " has too few conventional zones for a cache. Give stlctl init a --cache-device")
	}
	return Usable, nil
}

// StablePath returns a name for a disk or a file that survives a reboot. If there is
// none, it returns the absolute path and false.
func StablePath(path string) (string, bool) {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if !strings.HasPrefix(path, dev+"/") {
		return path, true
	}
	for _, given := range []string{"/disk/by-", "/mapper/", "/shm/"} {
		if strings.HasPrefix(path, dev+given) {
			return path, true
		}
	}
	// Names that follow the disk come before those that follow its slot.
	for _, pattern := range []string{"by-id/wwn-*", "by-id/nvme-eui.*", "by-id/*", "by-partuuid/*", "by-path/*"} {
		links, _ := filepath.Glob(filepath.Join(dev, "disk", pattern)) // only a bad pattern is an error
		if i := slices.IndexFunc(links, func(link string) bool { return Same(link, path) }); i >= 0 {
			return links[i], true
		}
	}
	return path, false
}

// Same reports whether two paths lead to one file.
func Same(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
