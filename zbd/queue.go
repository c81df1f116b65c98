package zbd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	modelNone      = "none"
	modelHostAware = "host-aware"
)

// queue is what sysfs says about a block device, or about the disk of a partition.
type queue struct {
	dir, diskDir      string
	partition         bool
	model             string
	logicalBlockBytes int
	geometry          Geometry
}

func queueOf(f *os.File) (queue, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return queue{}, fmt.Errorf("stat %s: %w", f.Name(), err)
	}
	q, err := readQueue(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev)))
	if err != nil {
		return queue{}, fmt.Errorf("cannot read the limits of %s: %w. Check that /sys is mounted", f.Name(), err)
	}
	return q, nil
}

func readQueue(link string) (queue, error) {
	dir, err := filepath.EvalSymlinks(link)
	if err != nil {
		return queue{}, err
	}
	q := queue{dir: dir, diskDir: dir}
	if _, err := os.Stat(filepath.Join(dir, "partition")); err == nil {
		q.diskDir, q.partition = filepath.Dir(dir), true
	}
	if q.model, err = q.text("zoned"); err != nil {
		return queue{}, err
	}
	var zoneSectors int
	for name, value := range map[string]*int{
		"logical_block_size":     &q.logicalBlockBytes,
		"chunk_sectors":          &zoneSectors,
		"nr_zones":               &q.geometry.Zones,
		"zone_write_granularity": &q.geometry.GranularityBytes,
		"max_open_zones":         &q.geometry.MaxOpen,
		"max_active_zones":       &q.geometry.MaxActive,
	} {
		text, err := q.text(name)
		if errors.Is(err, fs.ErrNotExist) {
			continue // an older kernel
		}
		if err != nil {
			return queue{}, err
		}
		if *value, err = strconv.Atoi(text); err != nil {
			return queue{}, fmt.Errorf("%s: %w", q.path(name), err)
		}
	}
	q.geometry.HostAware = q.model == modelHostAware || q.driveModel() == modelHostAware
	q.geometry.ZoneBytes = int64(zoneSectors) * sectorBytes
	q.geometry.GranularityBytes = max(q.geometry.GranularityBytes, q.logicalBlockBytes)
	return q, nil
}

func (q queue) path(name string) string { return filepath.Join(q.diskDir, "queue", name) }

func (q queue) text(name string) (string, error) {
	b, err := os.ReadFile(q.path(name))
	return strings.TrimSpace(string(b)), err
}

// driveModel is the zoned model that a SCSI or SATA drive itself reports, or "".
func (q queue) driveModel() string {
	paths, _ := filepath.Glob(filepath.Join(q.diskDir, "device/scsi_disk/*/zoned_cap")) // only a bad pattern is an error
	if len(paths) == 0 {
		return ""
	}
	model, _ := os.ReadFile(paths[0]) // it only adds to an explanation
	return strings.TrimSpace(string(model))
}

// checkZoned says why the device at path cannot be a Device.
func (q queue) checkZoned(path string) error {
	switch {
	case q.partition:
		return fmt.Errorf("%s is a partition, and stld needs a whole zoned disk. Name the disk itself, /dev/%s, if it is zoned",
			path, filepath.Base(q.diskDir))
	case q.model == modelNone && q.geometry.HostAware:
		return fmt.Errorf("%s is a host-aware drive, whose zones Linux hides from 6.8 on, and before that if it has partitions. It takes writes anywhere and does not need stld. If it holds a volume, serve that under Linux 6.7 or older and copy its data off",
			path)
	case q.model == modelNone:
		return fmt.Errorf("%s is not a zoned device (its zoned model is %q). A drive-managed SMR disk hides its zones and does not need stld; `lsblk -o NAME,SIZE,ZONED` shows the zoned disks",
			path, q.model)
	case q.geometry.Zones == 0 || q.geometry.ZoneBytes == 0:
		return fmt.Errorf("%s is zoned, but the kernel found no zones on it. See `dmesg` for the reason", path)
	case q.geometry.GranularityBytes > BlockSize:
		return fmt.Errorf("%s takes writes in units of %d bytes, and stld writes 4 KiB. Format the drive with blocks of 4 KiB or less, or use another",
			path, q.geometry.GranularityBytes)
	}
	return nil
}

// orderWrites makes sure that the parts of a split write reach a zone in order.
// From Linux 6.10 on the block layer sees to that; before, only mq-deadline does.
func (q queue) orderWrites(path, kernelRelease string) error {
	var major, minor int
	if _, err := fmt.Sscanf(kernelRelease, "%d.%d", &major, &minor); err != nil {
		return fmt.Errorf("cannot read the kernel's version from %q: %w", kernelRelease, err)
	}
	if major > 6 || major == 6 && minor >= 10 {
		return nil
	}
	// A stacked device, as of device-mapper, has no scheduler: the disk under it keeps the order.
	if _, err := os.Stat(filepath.Join(q.diskDir, "mq")); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if schedulers, err := q.text("scheduler"); err == nil && strings.Contains(schedulers, "[mq-deadline]") {
		return nil
	}
	if err := os.WriteFile(q.path("scheduler"), []byte("mq-deadline"), 0o644); err != nil {
		return fmt.Errorf("%s needs the mq-deadline scheduler to keep writes in order on Linux %d.%d, and stld cannot set it (%w). Run as root: echo mq-deadline > /sys/block/%s/queue/scheduler",
			path, major, minor, err, filepath.Base(q.diskDir))
	}
	return nil
}
