package bootorder

import (
	"os"
	"strings"
	"testing"
)

const (
	onDisk    = "device.path = '/dev/sdz'\n"
	cached    = onDisk + "cache.device = '/ssd/cache'\n"
	helped    = onDisk + "metadata.dir = '/ssd/state'\n"
	ssd       = "/dev/sdy /ssd ext4 nofail\n"
	wantsSSD  = "After=ssd.mount Wants=ssd.mount"
	onB       = "/dev/stld/b /ssd ext4 nofail\n"
	onA       = "/dev/stld/a /a ext4 nofail\n"
	mountUnit = "[Mount]\nWhat=/dev/sdy\nWhere=/ssd\n"
)

func TestVolumeAfterItsFiles(t *testing.T) {
	for name, c := range map[string]struct{ a, b, fstab, unit, want, warning string }{
		"a cache file":           {a: cached, fstab: ssd, want: wantsSSD},
		"an emulated disk":       {a: "device.path = '/ssd/disk'", fstab: ssd, want: wantsSSD},
		"the runtime folder":     {a: onDisk + "server.runtime_dir = '/ssd'", fstab: ssd, want: wantsSSD},
		"metadata only helps":    {a: helped, fstab: ssd, want: "After=ssd.mount"},
		"so does a command log":  {a: onDisk + "device.command_log = '/ssd/log'", fstab: ssd, want: "After=ssd.mount"},
		"an automount":           {a: helped, fstab: "/dev/sdy /ssd xfs x-systemd.automount", want: "After=ssd.automount After=ssd.mount"},
		"on the root":            {a: cached, fstab: "/dev/sdx / ext4 _netdev\n/dev/sdy /ss ext4\n/dev/sdw none swap"},
		"a mount unit":           {a: cached, unit: mountUnit, want: wantsSSD},
		"a bind mount":           {a: helped, fstab: "/big/x /ssd/ none bind\n/dev/sdy /big xfs", want: "After=big.mount After=ssd.mount"},
		"on another volume":      {a: cached, b: onDisk, fstab: onB, want: wantsSSD},
		"a neighbour's mistake":  {a: cached, b: "nonsense", fstab: ssd, want: wantsSSD},
		"NFS":                    {a: helped, fstab: "host:/ /ssd nfs4", warning: "/ssd needs the network"},
		"iSCSI":                  {a: cached, unit: mountUnit + "Options=ro,_netdev", warning: "/ssd needs the network"},
		"an image on NFS":        {a: cached, fstab: "/net/image /ssd ext4 loop\nhost:/ /net nfs", warning: "/net needs the network"},
		"after a service":        {a: cached, fstab: "/dev/sdy /ssd xfs x-systemd.requires=late.service", warning: "waits for late.service"},
		"a unit after a service": {a: cached, unit: mountUnit + "[Unit]\nAfter=late.service", warning: "waits for late.service"},
		"on itself":              {a: helped, fstab: "/dev/stld/a /ssd xfs", warning: "/ssd itself waits"},
		"after itself":           {a: helped, fstab: "tmpfs /ssd tmpfs x-systemd.after=stld@a.service", warning: "/ssd itself waits"},
		"help gives way":         {a: helped, b: onDisk + "cache.device = '/a/cache'", fstab: onA + onB, warning: "/ssd itself waits"},
		"need does not":          {a: cached, b: onDisk + "metadata.dir = '/a/state'", fstab: onA + onB, want: wantsSSD},
		"help that may not come": {a: helped, fstab: "/dev/sdy /ssd xfs nofail,x-systemd.device-timeout=0", warning: "for ever"},
		"need that may not come": {a: cached, fstab: "/dev/sdy /ssd xfs nofail,x-systemd.device-timeout=0", want: wantsSSD},
	} {
		t.Run(name, func(t *testing.T) {
			etc, out := generate(t, map[string]string{"fstab": c.fstab, "stld/a.toml": c.a, "stld/b.toml": c.b, "systemd/system/ssd.mount": c.unit})
			if got := dropIns(t, out)["stld@a.service"]; got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			review, err := ReviewVolume(etc, out, "a")
			must(t, err)
			warnings := strings.Join(review.Warnings, "\n")
			if review.Stale || (warnings == "") != (c.warning == "") || !strings.Contains(warnings, c.warning) {
				t.Errorf("got %+v, want it current, with the warning %q", review, c.warning)
			}
		})
	}
}

func TestLinksToAMountThatIsNotThereYet(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Symlink("/ssd/stld", dir+"/absolute"))
	must(t, os.Symlink("./absolute", dir+"/relative"))
	must(t, os.Symlink("loop", dir+"/loop"))
	for link, want := range map[string]string{"absolute": wantsSSD, "relative": wantsSSD, "loop": ""} {
		_, out := generate(t, map[string]string{"fstab": ssd, "stld/a.toml": "device.path = '" + dir + "/" + link + "/disk'"})
		if got := dropIns(t, out)["stld@a.service"]; got != want {
			t.Errorf("%s: got %q, want %q", link, got, want)
		}
	}
}

func TestChangedSettingsAreStale(t *testing.T) {
	for _, change := range [][2]string{{onDisk, cached}, {cached, onDisk}, {helped, cached}} {
		etc, out := generate(t, map[string]string{"fstab": ssd, "stld/a.toml": change[0]})
		must(t, os.WriteFile(etc+"/stld/a.toml", []byte(change[1]), 0o600))
		review, err := ReviewVolume(etc, out, "a")
		must(t, err)
		if !review.Stale {
			t.Errorf("the change %q was not seen", change)
		}
	}
}
