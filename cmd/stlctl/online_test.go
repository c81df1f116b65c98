package main

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/stl/client"
)

func TestNoDaemon(t *testing.T) {
	isolate(t)
	v := daemontest.Settings(t, "v")
	for _, command := range []string{"status", "flush", "read", "write", "zones"} {
		stlctl(t, command).exits(cli.ExitNoDaemon, "no stld is running.*--demo")
	}
	stlctl(t, "flush", "--config", v.Path).exits(cli.ExitNoDaemon, "stld --config .*v.toml")
}

func TestOneDaemonNeedsNoFlag(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v", `cache.idle_after = "0s"`)
	v.Start(t, daemon.Options{})
	text := strings.Repeat("0123456789", 150000)
	runWith(t.Context(), t, text, "write", "--offset", "777").exits(0)
	runWith(t.Context(), t, "for the cache", "write", "--offset", "3MiB").exits(0)
	status := decode[client.Status](stlctl(t, "status", "--json").exits(0))
	if status.CacheDirtyBytes == 0 || status.HostWrittenBytes < int64(len(text)) {
		t.Errorf("after a write: %+v", status)
	}
	stlctl(t, "status").exits(0, `Health +ok`, "1.43 MiB written", "nbd\\+unix")
	stlctl(t, "flush", "--sync-only").exits(0, "durable")
	stlctl(t, "flush").exits(0, "cleaned [1-9]")
	stlctl(t, "status", "--json").exits(0, `"cache_dirty_bytes": 0,`,
		`"size_bytes"`, `"policy"`, `"cache_bytes"`, `"host_written_bytes"`, `"device_written_bytes"`, `"zone_rewrites"`)
	if got := stlctl(t, "read", "--offset", "776", "--length", "1500002").exits(0).stdout; got != "\x00"+text+"\x00" {
		t.Errorf("read back %d other bytes", len(got))
	}
	stlctl(t, "zones").exits(0, "24 zones", `O open +2 `, "1.44 MiB live")
	stlctl(t, "probe", v.Device.Path).exits(0, "served as v")

	nearEnd := fmt.Sprint(status.SizeBytes - 2)
	stlctl(t, "read", "--offset", nearEnd, "--length", "3").exits(cli.ExitFailure, "pass the end")
	runWith(t.Context(), t, "abc", "write", "--offset", nearEnd).exits(cli.ExitFailure, "after 2 bytes.*passes the end")
	stlctl(t, "read", "--offset", nearEnd).exits(0, "^ab$")

	for _, command := range [][]string{{"check"}, {"format", "--force"}, {"cache", "remove"}} {
		stlctl(t, append(command, "--config", v.Path)...).exits(cli.ExitFailure, "in use: stld serves it.*Stop")
	}
}

func TestSeveralDaemons(t *testing.T) {
	isolate(t)
	daemontest.New(t, "left").Start(t, daemon.Options{})
	daemontest.New(t, "right").Start(t, daemon.Options{ReadOnly: true})
	stlctl(t, "status").exits(0, `^NAME.*\nleft .* ok\nright .* ok\n$`)
	if got := decode[[]client.Status](stlctl(t, "status", "--json")); len(got) != 2 {
		t.Errorf("got %+v", got)
	}
	stlctl(t, "status", "right").exits(0, "^right: .*read-only")
	stlctl(t, "status", "middle").exits(cli.ExitNoDaemon, "left, right")
	stlctl(t, "flush").exits(cli.ExitUsage, "left, right.*NAME")
	stlctl(t, "flush", "left").exits(0)
	stlctl(t, "flush", "right").exits(cli.ExitFailure, "read-only")
	stlctl(t, "write", "right").exits(cli.ExitFailure, "read-only")

	ctx, interrupt := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer interrupt()
	runWith(ctx, t, "", "status", "--watch", "--interval", "10ms").exits(0)
}

func TestRatesAreBetweenTwoSamples(t *testing.T) {
	view := statusView{watch: true, before: map[string]client.Status{"": {PID: 1, UptimeSeconds: 10, HostWrittenBytes: 100}}}
	if got := view.rates(client.Status{PID: 1, UptimeSeconds: 12, HostWrittenBytes: 500}); *got != (rates{hostWritten: 200}) {
		t.Errorf("got %+v", got)
	}
	if got := view.rates(client.Status{PID: 2, UptimeSeconds: 12}); *got != (rates{}) {
		t.Errorf("after a restart: %+v", got)
	}
}

func fits(t *testing.T, s *screen) {
	t.Helper()
	lines := strings.Split(s.String(), "\n")
	for _, line := range lines {
		if len(line) > s.width || len(lines) > s.height {
			t.Fatalf("this does not fit %d by %d:\n%s", s.width, s.height, s)
		}
	}
}

func TestALargeBusyDiskFitsOneScreen(t *testing.T) {
	s := &screen{width: 80, height: 24}
	describeStatus(s, client.Status{
		Name: "archive", Device: "/dev/disk/by-id/wwn-0x5000000000000000", BlockDevice: "/dev/nbd0", CacheDevice: "/dev/nvme0n1p4",
		Zones: 55880, HostWrittenBytes: 100 << 40, DeviceWrittenBytes: 300 << 40, WriteAmplification: 3, Cleaner: "throttling", CleaningBand: 55000,
		ReadCache: client.ReadCacheStatus{SizeBytes: 1 << 30, Lookups: 4e9, RAMHits: 1e9, SSDHits: 1e9, SSDWrites: 1e8, HitsPerSSDWrite: 10},
		Health:    client.Degraded, Warnings: []client.Warning{{Message: "checkpoints fail", Mend: strings.Repeat("Make room. ", 9)}},
	}, &rates{})
	fits(t, s)
	outcome{t: t, stdout: s.String()}.exits(0, "50% hits", "10.0 hits a write", "amplification 3.00", "1 warning", "checkpoints fail. Make room")

	s.Reset()
	drawZones(s, "archive", client.ZoneMap{ZoneBytes: 256 << 20, Zones: 55880, Runs: []client.ZoneRun{
		{First: 0, Count: 524, Use: "cache"}, {First: 524, Count: 20000, Use: "data"}, {First: 20524, Count: 1, Use: "retired"},
		{First: 20525, Count: 1000, Use: "data"}, {First: 21525, Count: 34355, Use: "free"},
	}})
	fits(t, s)
	outcome{t: t, stdout: s.String()}.exits(0, "0 C+#", "#X#", `#\+\.`, "data +21,000")
}
