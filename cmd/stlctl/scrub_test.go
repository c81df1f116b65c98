package main

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/stl/client"
	"stld/zbd"
)

// rot changes one byte of a text that an emulated disk holds.
func rot(t *testing.T, path, text string) {
	data, err := os.ReadFile(path)
	must(t, err)
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	at := bytes.LastIndex(data, []byte(text))
	if at < 0 {
		t.Fatalf("the disk does not hold %q", text)
	}
	_, err = f.WriteAt([]byte{'?'}, int64(at))
	must(t, err)
	must(t, f.Close())
}

func TestScrubAndRepair(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	stop := v.Start(t, daemon.Options{})
	for offset, text := range map[string]string{"0": "sound block", "8KiB": "first to rot", "1MiB": "second to rot"} {
		runWith(t.Context(), t, text, "write", "--offset", offset).exits(0)
	}
	stlctl(t, "flush").exits(0)
	stlctl(t, "status").exits(0, "never scrubbed")
	stlctl(t, "scrub").exits(0, "12 KiB of v: no damage")

	rot(t, v.Device.Path, "first to rot")
	rot(t, v.Device.Path, "second to rot")
	stlctl(t, "scrub").exits(cli.ExitUnsound, "8 KiB newly damaged", "lost: 4096 bytes at offset 8192")
	stlctl(t, "read", "--offset", "8KiB", "--length", "4").exits(cli.ExitFailure, "input/output error")
	stlctl(t, "read", "--length", "5").exits(0, "^sound$")
	stlctl(t, "status").exits(0, "scrubbed 2.*8 KiB newly damaged", "wrong checksum", "scrub --list")
	runWith(t.Context(), t, strings.Repeat("x", zbd.BlockSize), "write", "--offset", "8KiB").exits(0)
	if r := decode[client.ScrubReport](stlctl(t, "scrub", "--list", "--json").exits(cli.ExitUnsound)); len(r.Lost) != 1 || r.LostBytes != zbd.BlockSize || r.Lost[0].OffsetBytes != 1<<20 {
		t.Errorf("%+v", r)
	}
	stlctl(t, "scrub").exits(cli.ExitUnsound, "0 B newly damaged")
	stlctl(t, "scrub", "--list", "--background").exits(cli.ExitUsage)
	stlctl(t, "scrub", "--cancel").exits(0, "No scrub")
	stlctl(t, "repair", "--config", v.Path).exits(cli.ExitFailure, "Stop that daemon")
	stop()

	stlctl(t, "check", "--config", v.Path).exits(cli.ExitUnsound, "Start the volume.*stlctl repair")
	stlctl(t, "repair", "--config", v.Path).exits(cli.ExitFailure, "gives up 4 KiB", "nothing was changed.*--yes")
	stlctl(t, "repair", "--config", v.Path, "--yes").exits(0, "Repaired")
	stlctl(t, "check", "--config", v.Path).exits(0, "is sound", "4096 bytes at offset 1048576")
	stlctl(t, "repair", "--config", v.Path, "--yes").exits(0, "nothing was changed")
	v.Start(t, daemon.Options{})
	stlctl(t, "read", "--offset", "1MiB", "--length", "4").exits(cli.ExitFailure, "input/output error")
	stlctl(t, "read", "--length", "5").exits(0, "^sound$")
}

func TestFormatChoices(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	stlctl(t, "identify", v.Device.Path).exits(cli.ExitFailure, "label")
	stlctl(t, "format", "--config", v.Path, "--force", "--spare", "60%").exits(cli.ExitUsage, "more than half")
	stlctl(t, "format", "--config", v.Path, "--force", "--spare", "25%", "--no-checksums").exits(0, "a volume of 36 MiB", "25% spare", "no checksums", "holds an stld volume, which is erased")
	v.Start(t, daemon.Options{})
	stlctl(t, "status").exits(0, "Checksums +off")
	runWith(t.Context(), t, "unchecked", "write").exits(0)
	stlctl(t, "flush").exits(0)
	stlctl(t, "scrub").exits(0, "no damage found", "formatted without them")
	stlctl(t, "scrub", "--add-checksums").exits(cli.ExitFailure, "formatted with them")

	// The conventional zones are too few to pay for so many sequential ones.
	large := daemontest.Settings(t, "large")
	emulate(t, large.Device.Path, "4", "9000")
	stlctl(t, "format", "--config", large.Path).exits(0, "Checksums take 28 MiB of the volume; --no-checksums")
}

func TestFullVolumeWarnsOfLowRoom(t *testing.T) {
	isolate(t)
	v := daemontest.Settings(t, "v")
	must(t, zbd.Emulate(v.Device.Path, zbd.Emulation{ZoneBytes: 256 << 10, Conventional: 16, Sequential: 200}))
	stlctl(t, "format", "--config", v.Path).exits(0)
	v.Start(t, daemon.Options{})
	size := v.Status(t).SizeBytes
	runWith(t.Context(), t, strings.Repeat("x", int(size)), "write").exits(0)
	stlctl(t, "status").exits(0, `100% of the volume`, "room is left", `(?s)No\s+trim\s+has\s+ever\s+come`)
	must(t, v.Dial(t).Trim(0, size/4))
	stlctl(t, "status").exits(0, `Health +ok`, `75% of the volume`)
}
