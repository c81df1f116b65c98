package disks

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"stld/stl/client"
)

// DriveCacheWarning returns what is wrong with the write cache of the SCSI or SATA drive
// that path is, or lies on through device-mapper, or nil. It sends the drive no command.
// Other devices may simply have no volatile cache, which the kernel shows as one that is off.
func DriveCacheWarning(path string) (warning *client.Warning) {
	if info, err := os.Stat(path); err != nil || info.Mode().Type() != fs.ModeDevice {
		return nil
	}
	findBelow(devicesOf(path), maxStackDepth, func(dir string) bool {
		warning = driveCacheWarning(dir)
		return warning != nil
	})
	return warning
}

func driveCacheWarning(dir string) *client.Warning {
	drives := list(dir, "device/scsi_disk/*")
	if len(drives) == 0 || attribute(dir, "queue/zoned") == "none" {
		return nil
	}
	name := filepath.Base(dir)
	switch cacheType := attribute(drives[0], "cache_type"); {
	case cacheType == "write through" || cacheType == "none":
		return &client.Warning{
			Code:    "write_cache_off",
			Message: fmt.Sprintf("the write cache of /dev/%s is off, which makes writes several times slower", name),
			Mend: fmt.Sprintf("It is safe to use, since stld flushes it. Remove any udev rule or hdparm setting that turns it off, and run: echo 'write back' >/sys/class/scsi_disk/%s/cache_type",
				filepath.Base(drives[0])),
		}
	case strings.HasPrefix(cacheType, "write back") && attribute(dir, "queue/write_cache") == "write through":
		return &client.Warning{
			Code:    "flushes_off",
			Message: fmt.Sprintf("the write cache of /dev/%s is on, but the kernel is set to send it no flushes, so a power cut can damage the volume", name),
			Mend:    fmt.Sprintf("Remove any udev rule or tuning profile that does this, and run: echo 'write back' >/sys/block/%s/queue/write_cache", name),
		}
	}
	return nil
}
