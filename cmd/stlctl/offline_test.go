package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"slices"
	"strings"
	"testing"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/internal/ondisk"
	"stld/recovery"
	"stld/stl/client"
	"stld/zbd"
)

func emulate(t *testing.T, path, conventional, sequential string) {
	stlctl(t, "emulate", path, "--zone-size", "4MiB", "--conventional", conventional, "--sequential", sequential).exits(0)
}

func sparseFile(t *testing.T, path string) string {
	must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, 32<<20)))
	return path
}

func tamper(t *testing.T, path string, change func(zbd.Device) error) {
	d, err := zbd.Open(path, false)
	must(t, err)
	must(t, errors.Join(change(d), d.Close()))
}

func TestFormatRefuses(t *testing.T) {
	isolate(t)
	holding := func(at int64, text string) func(string) {
		return func(path string) {
			emulate(t, path, "4", "20")
			tamper(t, path, func(d zbd.Device) error {
				block := zbd.Buffer(zbd.BlockSize)
				copy(block[at%zbd.BlockSize:], text)
				_, err := d.WriteAt(block, at-at%zbd.BlockSize)
				return err
			})
		}
	}
	for want, prepare := range map[string]func(path string){
		"no emulated zoned disk":          func(path string) { sparseFile(t, path) },
		"too few zones.*larger":           func(path string) { emulate(t, path, "4", "8") },
		"conventional.*cache device":      func(path string) { emulate(t, path, "0", "20") },
		"an ext2 file system.*--force":    holding(1080, "\x53\xef"),
		"data in 1 written zone.*--force": holding(10*4<<20, "data"),
	} {
		v := daemontest.Settings(t, "v")
		prepare(v.Device.Path)
		for range 2 { // the first attempt has changed nothing
			stlctl(t, "format", "--config", v.Path).exits(cli.ExitFailure, want)
		}
		if strings.Contains(want, "--force") {
			stlctl(t, "format", "--config", v.Path, "--force").exits(0, "Formatted")
			stlctl(t, "format", "--config", v.Path).exits(cli.ExitFailure, "holds an stld volume.*--force")
			stlctl(t, "emulate", v.Device.Path).exits(cli.ExitFailure, "exists")
			stlctl(t, "check", "--config", v.Path).exits(0, "is sound")
		}
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	tamper(t, v.Device.Path, func(d zbd.Device) error {
		const sumAt, versionAt = 8, 12
		block := zbd.Buffer(zbd.BlockSize)
		_, readErr := d.ReadAt(block, 0)
		binary.LittleEndian.PutUint32(block[versionAt:], ondisk.Version+1)
		sum := crc32.Checksum(slices.Concat(block[:sumAt], block[versionAt:]), crc32.MakeTable(crc32.Castagnoli))
		binary.LittleEndian.PutUint32(block[sumAt:], sum)
		_, writeErr := d.WriteAt(block, 0)
		return errors.Join(readErr, writeErr)
	})
	stlctl(t, "check", "--config", v.Path).exits(cli.ExitFailure, "newer format")
	stlctl(t, "format", "--config", v.Path).exits(cli.ExitFailure, "--force")
	if err := daemon.Run(t.Context(), v.Config, daemon.Options{Ready: func() { t.Fatal("it is served") }}); !errors.Is(err, recovery.ErrNewer) {
		t.Errorf("the daemon says %v", err)
	}
}

func TestCheckFindsAZoneThatWasReset(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	stop := v.Start(t, daemon.Options{})
	runWith(t.Context(), t, "data", "write").exits(0)
	stlctl(t, "flush").exits(0)
	stop()
	stlctl(t, "check", "--config", v.Path, "--json").exits(0, `"sound": true`)
	for _, run := range decode[client.ZoneMap](stlctl(t, "zones", "--config", v.Path, "--json").exits(0)).Runs {
		if run.Use == "data" {
			tamper(t, v.Device.Path, func(d zbd.Device) error { return d.ResetZone(run.First) })
		}
	}
	stlctl(t, "check", "--config", v.Path).exits(cli.ExitUnsound, "not sound", "in doubt: [0-9]+ bytes at offset 0", "write those ranges again")
	stlctl(t, "check", "--config", v.Path, "--json").exits(cli.ExitUnsound, `"sound": false`)
	v.Start(t, daemon.Options{})
	stlctl(t, "status").exits(0, "1 warning", "are lost")
	stlctl(t, "read", "--length", "4").exits(cli.ExitFailure, "input/output error")
}

func TestInit(t *testing.T) {
	isolate(t)
	dir := daemontest.Dir(t)
	smr, zns, ssd := dir+`/a "disk"`, dir+"/zns", sparseFile(t, dir+"/ssd")
	emulate(t, smr, "4", "20")
	emulate(t, zns, "0", "20")
	stlctl(t, "init", "fast", zns).exits(cli.ExitFailure, "--cache-device")
	if _, err := os.Stat(settingsDir); err == nil {
		t.Error("a refusal made the settings folder")
	}
	stlctl(t, "init", "fast", zns, "--cache-device", ssd).exits(0)
	stlctl(t, "cache", "remove", "fast").exits(cli.ExitFailure, "cannot do without")
	stlctl(t, "init", "slow", smr, "--yes").exits(0, "systemctl enable --now stld@slow", "mkfs.ext4 /dev/stld/slow", "/etc/fstab")
	if c, err := conf.Load(settingsPath("slow")); err != nil || c.Device.Path != smr || !c.BlockDevice.Attach {
		t.Errorf("the settings are %+v, %v", c, err)
	}
	stlctl(t, "probe", smr, zns).exits(0, "formatted as slow", "formatted as fast")
	stlctl(t, "init", "slow", smr).exits(cli.ExitFailure, "slow.toml exists")
	stlctl(t, "init", "other", smr).exits(cli.ExitFailure, "holds an stld volume")
	stlctl(t, "init", "slow", smr, "--force").exits(0)
	stlctl(t, "__complete", "status", "").exits(0, "^fast\nslow\n:")
}

func TestCacheDeviceComesAndGoes(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	ssd := sparseFile(t, v.Dir+"/ssd")
	serve := func(wantCache string, job func()) {
		var err error
		if v.Config, err = conf.Load(v.Path); err != nil || v.Cache.Device != wantCache {
			t.Fatalf("the settings are %+v, %v", v.Config, err)
		}
		defer v.Start(t, daemon.Options{})()
		job()
	}
	stlctl(t, "cache", "remove", "--config", v.Path).exits(cli.ExitFailure, "no cache device")
	stlctl(t, "cache", "add", "--config", v.Path).exits(cli.ExitUsage, "DEVICE")
	stlctl(t, "cache", "add", "--config", v.Path, ssd).exits(0)
	serve(ssd, func() { runWith(t.Context(), t, "cached", "write", "--offset", "1M").exits(0) })
	stlctl(t, "cache", "remove", "--config", v.Path).exits(0)
	must(t, os.Remove(ssd))
	serve("", func() { stlctl(t, "read", "--offset", "1M", "--length", "6").exits(0, "^cached$") })
}

func TestSettingsAreEditedInPlace(t *testing.T) {
	const head = "device.path = 'd' # mine\n"
	path := t.TempDir() + "/v.toml"
	for _, c := range []struct{ before, device, after string }{
		{"[cache.hswd]\nvictim = 'lru'", "/ssd", "[cache.hswd]\nvictim = 'lru'\n\n[cache]\ndevice = \"/ssd\"\n"},
		{"[cache] # c\ndevice = ''\n", "/ssd", "[cache] # c\ndevice = \"/ssd\"\n#device = ''\n"},
		{"cache.policy = 'pore'\n", "/ssd", "cache.policy = 'pore'\ncache.device = \"/ssd\"\n"},
		{"cache.device = '/ssd'\n[read_cache]\nsize = '1G'\n", "", "#cache.device = '/ssd'\n[read_cache]\n#size = '1G'\n"},
		{"cache = {device = '/ssd'}\n", "", "cache = {device = '/ssd'}\n"},
	} {
		must(t, os.WriteFile(path, []byte(head+c.before), 0o600))
		editErr := setCacheDevice(path, c.device)
		got, err := os.ReadFile(path)
		if err != nil || !bytes.Equal(got, []byte(head+c.after)) || (editErr != nil) != (c.before == c.after) {
			t.Errorf("%q became %q: %v", c.before, got, errors.Join(editErr, err))
		}
	}
}
