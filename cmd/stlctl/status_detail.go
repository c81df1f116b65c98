package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"stld/internal/cli"
	"stld/internal/disks"
	"stld/stl/client"
)

const gaugeCells = 20

// describeStatus draws one daemon. r is nil unless rates are wanted.
func describeStatus(s *screen, st client.Status, r *rates) {
	row := func(label, format string, args ...any) { s.linef("  %-12s%s", label, fmt.Sprintf(format, args...)) }
	mode := ""
	if st.ReadOnly {
		mode = ", read-only"
	}
	s.linef("%s: %s%s, up %s", st.Name, humanBytes(st.SizeBytes), mode, humanSeconds(st.UptimeSeconds))
	row("Device", "%s", st.Device)
	zones := fmt.Sprintf("%s of %s, %s free, %d open", humanize.Comma(int64(st.Zones)), humanBytes(st.ZoneBytes), humanize.Comma(int64(st.FreeZones)), st.OpenZones)
	if st.RetiredZones > 0 {
		zones += fmt.Sprintf(", %d retired", st.RetiredZones)
	}
	row("Zones", "%s", zones)
	if st.BlockDevice != "" {
		row("Attached", "%s (%s)", disks.Link(st.Name), st.BlockDevice)
	}
	row("NBD", "%s", cli.URI(st.Socket))

	s.linef("")
	used := float64(st.LiveBytes) / float64(max(st.SizeBytes, 1))
	row("Data", "%s %s of the volume, %s", gauge(s, used), percent(used), humanBytes(st.LiveBytes))
	row("Room", "%s", describeRoom(st.RoomBytes, st.CleaningCost))
	row("Cache", "%s %s of %s, %s dirty", gauge(s, st.CacheFill), percent(st.CacheFill), humanBytes(st.CacheBytes), humanBytes(st.CacheDirtyBytes))
	if st.CacheDevice != "" {
		row("", "on %s, %s written", st.CacheDevice, humanBytes(st.CacheDeviceWrittenBytes))
	}
	row("Policy", "%s; map %s full, %s", st.Policy, percent(st.MapFill), counted(st.Extents, "extent"))
	row("Cleaner", "%s", cleanerState(st))
	row("Cleaned", "%s; writers waited %s", counted(st.ZoneRewrites, "zone rewrite"), humanSeconds(st.ThrottledSeconds))
	if c := st.ReadCache; c.SizeBytes > 0 {
		row("Read cache", "%s, %s; %s hits in %s", c.Policy, humanBytes(c.SizeBytes),
			percent(float64(c.RAMHits+c.SSDHits)/float64(max(c.Lookups, 1))), counted(c.Lookups, "block"))
		row("", "%s, %s; %.1f hits a write", counted(c.SSDHits, "SSD hit"), counted(c.SSDWrites, "SSD write"), c.HitsPerSSDWrite)
	}

	row("Clients", "%s read, %s written; %s", humanBytes(st.HostReadBytes), humanBytes(st.HostWrittenBytes), counted(st.Connections, "connection"))
	if r != nil {
		row("", "%s/s read, %s/s written", humanBytes(r.hostRead), humanBytes(r.hostWritten))
	}
	row("Disk", "%s read, %s written; write amplification %s", humanBytes(st.DeviceReadBytes), humanBytes(st.DeviceWrittenBytes), amplification(st))
	if r != nil {
		row("", "%s/s read, %s/s written", humanBytes(r.deviceRead), humanBytes(r.deviceWritten))
	}

	row("Checksums", "%s; %s", describeChecksums(st), describeScrub(st.Scrub))
	if st.LogDroppedLines > 0 {
		row("Log", "%s dropped", counted(st.LogDroppedLines, "line"))
	}
	if st.CommandLogDroppedLines > 0 {
		row("Command log", "%s dropped", counted(st.CommandLogDroppedLines, "line"))
	}
	if st.ReadOnly {
		row("Health", "%s", health(s, st))
	} else {
		row("Health", "%s; checkpoint %s old", health(s, st), humanSeconds(st.CheckpointAgeSeconds))
	}
	for _, w := range st.Warnings {
		s.wrap("  ! ", w.Message+". "+w.Mend)
	}
}

func describeRoom(roomBytes int64, cost float64) string {
	if cost == 0 {
		return humanBytes(roomBytes) + " for cleaning, which costs nothing now"
	}
	return fmt.Sprintf("%s for cleaning, which copies %.1f bytes for each one written", humanBytes(roomBytes), cost)
}

func describeChecksums(st client.Status) string {
	if !st.Checksums {
		return "off"
	}
	text := counted(st.ChecksumErrors, "error")
	if st.UncheckedBytes > 0 {
		text += fmt.Sprintf(", %s without", humanBytes(st.UncheckedBytes))
	}
	return text
}

func describeScrub(scrub client.ScrubStatus) string {
	switch {
	case scrub.State == client.ScrubRunning || scrub.State == client.ScrubPaused:
		return fmt.Sprintf("scrub %s, %s to go", scrub.State, humanBytes(scrub.LeftBytes))
	case scrub.EndedUnix == 0:
		return "never scrubbed"
	}
	return fmt.Sprintf("scrubbed %s, %s newly damaged", time.Unix(scrub.EndedUnix, 0).Format(time.DateOnly), humanBytes(scrub.DamagedBytes))
}

func cleanerState(st client.Status) string {
	state := st.Cleaner
	switch state {
	case "throttling":
		state = "cleaning, and slowing writers"
	case "draining":
		state = "emptying the cache for a flush"
	}
	if st.CleaningBand >= 0 {
		state += fmt.Sprintf(": band %d, %s done", st.CleaningBand, percent(st.CleanedShare))
	}
	return state
}

func gauge(s *screen, share float64) string {
	full := min(max(int(share*gaugeCells+0.5), 0), gaugeCells)
	return "[" + s.paint(cyan, strings.Repeat("#", full)) + s.paint(faint, strings.Repeat(".", gaugeCells-full)) + "]"
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func amplification(st client.Status) string {
	if st.HostWrittenBytes == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f", st.WriteAmplification)
}

func health(s *screen, st client.Status) string {
	switch st.Health {
	case client.Healthy:
		return s.paint(green, string(st.Health))
	case client.Degraded:
		return s.paint(yellow, counted(len(st.Warnings), "warning"))
	}
	return s.paint(red, string(st.Health))
}

// shortDevice turns a stable path into the kernel's short name.
func shortDevice(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	return filepath.Base(path)
}
