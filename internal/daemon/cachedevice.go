package daemon

import (
	"stld/internal/disks"
	"stld/stl/client"
)

// checkCacheDevice only warns, since the volume's data can be reached through no other device.
// It comes after recovery, which has shown that a cache file is this volume's.
func (d *daemon) checkCacheDevice() {
	if err := disks.CheckCacheLasts(d.conf); err != nil {
		d.warnOfStart(client.Warning{
			Code: "cache_in_memory", Message: err.Error(),
			Mend: "Stop stld, copy it to a disk, and set cache.device to the copy.",
		})
	}
	if d.volume.ReadOnly() {
		return
	}
	if err := disks.ReserveCacheSpace(d.conf.Cache.Device); err != nil {
		d.warnOfStart(client.Warning{
			Code: "cache_space", Message: err.Error(),
			Mend: "Make room and restart stld; or stop it, copy the file to ext4, XFS or a partition, and set cache.device to the copy.",
		})
	}
}
