package probe

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"stld/recovery"
	"stld/zbd"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestExamine(t *testing.T) {
	closing := func(job func(zbd.Device) error) func(zbd.Device) error {
		return func(d zbd.Device) error { return errors.Join(job(d), d.Close()) }
	}
	for _, c := range []struct {
		conventional, sequential int
		prepare                  func(zbd.Device) error
		want                     State
		reason                   string
	}{
		{4, 16, zbd.Device.Close, Usable, ""},
		{0, 20, zbd.Device.Close, Usable, "--cache-device"},
		{4, 3, zbd.Device.Close, Unusable, "too few zones"},
		{4, 16, func(d zbd.Device) error { t.Cleanup(func() { must(t, d.Close()) }); return nil }, Busy, "in use"},
		{4, 16, closing(func(d zbd.Device) error { return d.FinishZone(9) }), Occupied, "1 written zone"},
		{4, 16, closing(func(d zbd.Device) error {
			_, err := recovery.Format(recovery.Disks{Zoned: d}, false)
			return err
		}), Formatted, ""},
	} {
		path := filepath.Join(t.TempDir(), "disk")
		must(t, zbd.Emulate(path, zbd.Emulation{ZoneBytes: 4 << 20, Conventional: c.conventional, Sequential: c.sequential}))
		device, err := zbd.Open(path, false)
		must(t, err)
		must(t, c.prepare(device))
		d := Describe(path)
		if d.Examine(); d.State != c.want || !strings.Contains(d.Reason, c.reason) || (d.Reason == "") != (c.reason == "") {
			t.Errorf("got %+v, want %s: %s", d, c.want, c.reason)
		}
	}
}

type hostAware struct{ zbd.Device }

func (d hostAware) Geometry() zbd.Geometry {
	g := d.Device.Geometry()
	g.HostAware = true
	return g
}

func TestAHostAwareDriveIsUnsuitable(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk")
	must(t, zbd.Emulate(path, zbd.Emulation{ZoneBytes: 4 << 20, Conventional: 4, Sequential: 16}))
	device, err := zbd.Open(path, false)
	must(t, err)
	for _, want := range []State{Unusable, Formatted} {
		d := Describe(path)
		if state, err := d.examine(hostAware{device}); state != want || err == nil || !strings.Contains(err.Error(), "host-aware") {
			t.Errorf("got %s, want %s: %v", state, want, err)
		}
		const force = true
		_, err := recovery.Format(recovery.Disks{Zoned: device}, force)
		must(t, err)
	}
	must(t, device.Close())
}

func TestDisksOfAHost(t *testing.T) {
	defer func(a, b string) { sysBlock, dev = a, b }(sysBlock, dev)
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	sysBlock, dev = root+"/block", root+"/dev"
	for path, text := range map[string]string{
		"block/sda/queue/zoned": "none", "block/sda/size": "8", "block/nbd0/size": "0", "dev/sda": "", "dev/sdb": "",
		"block/sdb/queue/zoned": "host-managed", "block/sdb/size": "1048576", "block/sdb/device/model": "SMR  ",
		"block/sdb/queue/nr_zones": "2", "block/sdb/queue/chunk_sectors": "524288", "dev/disk/by-id/other": "",
	} {
		must(t, os.MkdirAll(filepath.Dir(root+"/"+path), 0o700))
		must(t, os.WriteFile(root+"/"+path, []byte(text+"\n"), 0o600))
	}
	must(t, errors.Join(os.Symlink("../../sdb", dev+"/disk/by-id/ata-1"), os.Symlink("../../sdb", dev+"/disk/by-id/wwn-1")))

	if zoned, all := List(false), List(true); !slices.Equal(zoned, []string{dev + "/sdb"}) || len(all) != 2 {
		t.Errorf("listed %v, and in all %v", zoned, all)
	}
	want := Disk{Path: dev + "/sdb", StablePath: dev + "/disk/by-id/wwn-1", Model: "SMR", State: Unknown, SizeBytes: 512 << 20, ZoneBytes: 256 << 20, Zones: 2}
	if got := Describe(dev + "/sdb"); got != want {
		t.Errorf("got %+v", got)
	}
	if _, stable := StablePath(dev + "/sda"); stable {
		t.Error("a bare kernel name passes for stable")
	}
}
