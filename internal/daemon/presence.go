package daemon

import (
	"cmp"
	"slices"

	"stld/stl/client"
	"stld/zbd"
)

// notePresence shows a device that has left the bus, though no request may have met the loss yet.
func (d *daemon) notePresence(s *client.Status) {
	gone := cmp.Or(zbd.Present(d.disks.Zoned), zbd.Present(d.disks.Cache))
	if gone == nil {
		return
	}
	const code = "failed"
	others := slices.DeleteFunc(s.Warnings, func(w client.Warning) bool { return w.Code == code })
	s.Health = client.Failed
	s.Warnings = slices.Insert(others, 0, client.Warning{
		Code: code, Message: gone.Error(),
		Mend: "Unmount the volume. See dmesg, and check the device's cables and power; when it is back, restart stld.",
	})
}
