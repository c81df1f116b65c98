package daemon

import (
	"fmt"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"

	"stld/internal/disks"
	"stld/internal/version"
	"stld/stl"
	"stld/stl/client"
)

// lowRoomShare is the room for cleaning, as a share of the volume, below which status warns.
const lowRoomShare = 0.05

func (d *daemon) status() client.Status {
	v, c, connections := d.volume.Stats(), d.conf, d.server.Stats()
	s := client.Status{
		Name: c.Name, Volume: d.volume.ID(), Version: version.String(), PID: os.Getpid(), UptimeSeconds: time.Since(d.started).Seconds(),
		Device: c.Device.Path, CacheDevice: c.Cache.Device, Socket: c.Server.Socket,
		Connections: connections.Connections + connections.KernelConnections,
		SizeBytes:   d.volume.Size(), ReadOnly: d.volume.ReadOnly(),

		Policy: v.Policy, CacheBytes: v.CacheBytes, CacheDirtyBytes: v.CacheDirtyBytes,
		CacheFill: v.CacheFill, MapFill: v.MapFill, Extents: v.Extents,
		Cleaner: d.cleaner(v), CleaningBand: v.CleaningBand, CleanedShare: v.CleanedShare,
		Pressure: v.Pressure, ThrottledSeconds: v.Throttled.Seconds(), ZoneRewrites: v.ZoneRewrites,
		ZoneBytes: d.geometry.ZoneBytes, Zones: d.geometry.Zones,
		OpenZones: v.OpenRewrites, FreeZones: v.FreeZones, RetiredZones: v.RetiredZones,

		HostReadBytes: v.HostReadBytes, HostWrittenBytes: v.HostWrittenBytes, CacheHitBytes: v.HitBytes,
		DeviceReadBytes: v.DeviceReadBytes, DeviceWrittenBytes: v.DeviceWrittenBytes, CacheDeviceWrittenBytes: v.CacheDeviceWrittenBytes,
		WriteAmplification: ratio(v.DeviceWrittenBytes, v.HostWrittenBytes), Flushes: v.Flushes, Commits: v.Commits,
		ReadErrors: v.ReadErrors, WriteErrors: v.WriteErrors, LostBytes: v.LostBytes,
		LiveBytes: v.LiveBytes, RoomBytes: v.RoomBytes, CleaningCost: v.CleaningCost, MovedBytes: v.MovedBytes, Trimmed: v.Trimmed,
		Checksums: v.Checksums, UncheckedBytes: v.UncheckedBytes, ChecksumErrors: v.ChecksumErrors, Scrub: scrubStatus(v.Scrub),
		LogDroppedLines: d.LogOutput.State().DroppedLines, CommandLogDroppedLines: d.commandLog.State().DroppedLines,
		Health: client.Healthy, Warnings: d.warnings(v),
	}
	if !d.ReadOnly {
		s.CheckpointAgeSeconds = time.Since(v.Checkpointed).Seconds()
	}
	if c.ReadCache.SizeBytes > 0 && !d.ReadOnly {
		s.ReadCache = client.ReadCacheStatus{
			Policy: c.ReadCache.Policy, SizeBytes: c.ReadCache.SizeBytes, Lookups: v.ReadLookups, RAMHits: v.ReadRAMHits,
			SSDHits: v.ReadSSDHits, SSDWrites: v.ReadSSDWrites, HitsPerSSDWrite: ratio(v.ReadSSDHits, v.ReadSSDWrites),
		}
	}
	d.blockDevice.describe(&s)
	if v.Failure != nil {
		s.Health = client.Failed
	} else if len(s.Warnings) > 0 {
		s.Health = client.Degraded
	}
	d.notePresence(&s)
	return s
}

func scrubStatus(s stl.Scrub) client.ScrubStatus {
	status := client.ScrubStatus{State: client.ScrubIdle, LeftBytes: s.LeftBytes, DamagedBytes: s.DamagedBytes}
	if s.Running {
		status.State = client.ScrubRunning
	} else if s.Paused {
		status.State = client.ScrubPaused
	}
	if !s.Ended.IsZero() {
		status.EndedUnix = s.Ended.Unix()
	}
	return status
}

func ratio(a, b int64) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

func (d *daemon) cleaner(v stl.Stats) string {
	switch {
	case d.volume.ReadOnly():
		return "idle"
	case d.volume.drains.Load() > 0:
		return "draining"
	case v.Pressure > 0:
		return "throttling"
	case v.NeedsCleaning || v.CleaningBand >= 0:
		return "cleaning"
	}
	return "idle"
}

// warnings lists the gravest first.
func (d *daemon) warnings(v stl.Stats) []client.Warning {
	warnings := []client.Warning{}
	warn := func(when bool, code, message, mend string) {
		if when {
			warnings = append(warnings, client.Warning{Code: code, Message: message, Mend: mend})
		}
	}
	warn(v.Failure != nil, "failed", fmt.Sprintf("the volume has turned read-only: %v", v.Failure),
		"Unmount it, fix the cause (see dmesg and smartctl), and restart stld.")
	warn(v.LostBytes > 0, "lost_data", humanize.IBytes(uint64(v.LostBytes))+" are lost, and give EIO",
		"List the ranges with stlctl scrub --list, and write them again from a backup.")
	warn(v.ChecksumErrors > 0, "checksum_errors", fmt.Sprintf("%d reads, counting stld's own, have met a wrong checksum", v.ChecksumErrors),
		"stlctl scrub finds all damage; see smartctl too. A restart clears this warning.")
	warn(d.Salvage, "salvage", "the volume is being salvaged, and may lack its last writes",
		"Copy the data elsewhere, or stop stld and run stlctl repair.")
	warn(v.ReadErrors+v.WriteErrors > 0, "device_errors", fmt.Sprintf("the devices have failed %d reads and %d writes", v.ReadErrors, v.WriteErrors),
		"See dmesg and smartctl; check the cables, or replace the disk.")
	warn(v.RetiredZones > 0, "retired_zones", fmt.Sprintf("%d zones have gone bad and are retired", v.RetiredZones),
		"Each takes the place of a spare zone. Plan to replace the disk.")
	short, fix := float64(v.RoomBytes) < lowRoomShare*float64(d.volume.Size()), "Delete data and run fstrim, or keep the file system under 90% full."
	if !v.Trimmed {
		fix = "No trim has ever come: mount with discard, or run fstrim. If its user cannot trim, copy the data to a volume that is formatted with --spare 10%."
	}
	warn(short && !d.ReadOnly, "low_room", fmt.Sprintf("only %s of room is left for cleaning, so sustained writes are slow", humanize.IBytes(uint64(v.RoomBytes))), fix)
	warnings = append(warnings, d.startWarnings...)
	if w := disks.DriveCacheWarning(d.conf.Device.Path); w != nil {
		warnings = append(warnings, *w)
	}
	warn(v.ReadCacheFailure != nil, "read_cache", fmt.Sprintf("the read cache is off, since its device took no write: %v", v.ReadCacheFailure),
		"See dmesg and smartctl for the cache device, which also holds written data. A restart turns it on again.")
	warn(v.CheckpointFailure != nil, "checkpoint", fmt.Sprintf("checkpoints fail: %v", v.CheckpointFailure),
		"No data is at risk. Give "+d.conf.Metadata.Dir+" room and make it writable; they resume by themselves.")
	log, commands := d.LogOutput.State(), d.commandLog.State()
	warn(log.Trouble != nil, "log", fmt.Sprintf("the log cannot be written (%v), and has lost %d lines", log.Trouble, log.DroppedLines),
		"No data is at risk. See to what reads stld's standard error, such as systemd-journald.")
	warn(commands.Trouble != nil, "command_log", fmt.Sprintf("the command log cannot be written (%v), and has lost %d lines", commands.Trouble, commands.DroppedLines),
		"No data is at risk. Make "+d.conf.Device.CommandLog+" writable and give it room, or take device.command_log out of the settings.")
	if w := d.metricsPort.warning.Load(); w != nil {
		warnings = append(warnings, *w)
	}
	return warnings
}

// warnOfStart logs a warning, which the status shows until the daemon ends.
func (d *daemon) warnOfStart(w client.Warning) {
	logWarning(d.Log, w)
	d.startWarnings = append(d.startWarnings, w)
}

func logWarning(log zerolog.Logger, w client.Warning) { log.Warn().Msg(w.Message + ". " + w.Mend) }
