package metrics

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"stld/internal/nbd"
	"stld/stl/client"
)

// state collects what the daemon counts anyway. It describes nothing ahead, so
// that it can be registered before there is a server to ask.
type state struct {
	status func() client.Status
	server func() nbd.Stats
}

func (state) Describe(chan<- *prometheus.Desc) {}

func (c state) Collect(out chan<- prometheus.Metric) {
	s, server := c.status(), c.server()
	checkpointFails := slices.ContainsFunc(s.Warnings, func(w client.Warning) bool { return w.Code == "checkpoint" })
	for _, m := range []struct {
		name  string
		value float64
		help  string
	}{
		{"size_bytes", float64(s.SizeBytes), "Size of the volume."},
		{"read_only", oneIf(s.ReadOnly), "1 if the volume refuses writes, by a flag or since a failure."},
		{"failed", oneIf(s.Health == client.Failed), "1 if a failure has turned the volume read-only."},
		{"warnings", float64(len(s.Warnings)), "Warnings that stlctl status shows."},

		{"cache_bytes", float64(s.CacheBytes), "Size of the write cache."},
		{"cache_dirty_bytes", float64(s.CacheDirtyBytes), "Data in the write cache."},
		{"cache_fill_ratio", s.CacheFill, "Share of the write cache that is taken."},
		{"cache_hit_bytes_total", float64(s.CacheHitBytes), "Bytes written to blocks that were still in the cache."},
		{"map_fill_ratio", s.MapFill, "Share of the map's room for extents that is taken."},
		{"map_extents", float64(s.Extents), "Extents in the map."},

		{"live_bytes", float64(s.LiveBytes), "Data that has been written and not trimmed."},
		{"room_bytes", float64(s.RoomBytes), "Room of the zones that holds no live data, which cleaning works with."},
		{"cleaning_cost_ratio", s.CleaningCost, "Bytes that cleaning now copies for each byte of room that it makes."},
		{"moved_bytes_total", float64(s.MovedBytes), "Bytes that cleaning has copied."},
		{"trimmed", oneIf(s.Trimmed), "1 if a client has ever trimmed data."},
		{"cleaning", oneIf(s.Cleaner != "idle"), "1 while the cleaner is at work."},
		{"cleaning_pressure_ratio", s.Pressure, "From 0 to 1; above 0, writers wait for cleaning."},
		{"zone_rewrites_total", float64(s.ZoneRewrites), "Zones compacted, and bands merged out of a zone."},
		{"throttled_seconds_total", s.ThrottledSeconds, "Time that writers have waited for cleaning."},
		{"open_zones", float64(s.OpenZones), "Zones that are being filled."},
		{"free_zones", float64(s.FreeZones), "Zones that hold no data."},
		{"retired_zones", float64(s.RetiredZones), "Zones that have gone bad."},

		{"host_read_bytes_total", float64(s.HostReadBytes), "Bytes that clients have read."},
		{"host_written_bytes_total", float64(s.HostWrittenBytes), "Bytes that clients have written."},
		{"device_read_bytes_total", float64(s.DeviceReadBytes), "Bytes read from the zoned device."},
		{"device_written_bytes_total", float64(s.DeviceWrittenBytes), "Bytes written to the zoned device, metadata included."},
		{"cache_device_written_bytes_total", float64(s.CacheDeviceWrittenBytes), "Bytes written to the cache device."},
		{"write_amplification_ratio", s.WriteAmplification, "Bytes written to the zoned device for each that clients wrote, since the start."},
		{"flushes_total", float64(s.Flushes), "Flushes that clients have asked for."},
		{"commits_total", float64(s.Commits), "Records written to the journal."},

		{"read_cache_lookups_total", float64(s.ReadCache.Lookups), "Blocks looked up in the read cache."},
		{"read_cache_ram_hits_total", float64(s.ReadCache.RAMHits), "Blocks found in the read cache's memory."},
		{"read_cache_ssd_hits_total", float64(s.ReadCache.SSDHits), "Blocks found in the read cache on the cache device."},
		{"read_cache_ssd_writes_total", float64(s.ReadCache.SSDWrites), "Blocks that the read cache has written to the cache device."},

		{"device_read_errors_total", float64(s.ReadErrors), "Reads that a device has failed."},
		{"device_write_errors_total", float64(s.WriteErrors), "Writes that a device has failed."},
		{"lost_bytes", float64(s.LostBytes), "Data that gives EIO until it is written again."},
		{"unchecked_bytes", float64(s.UncheckedBytes), "Live data that has no checksum."},
		{"checksum_errors_total", float64(s.ChecksumErrors), "Reads that have met a wrong checksum."},
		{"scrub_running", oneIf(s.Scrub.State == client.ScrubRunning), "1 while a scrub is running."},
		{"scrub_damaged_bytes", float64(s.Scrub.DamagedBytes), "Damage that the present scrub, or else the last, has found."},
		{"scrub_ended_timestamp_seconds", float64(s.Scrub.EndedUnix), "When the last whole scrub ended, or 0."},
		{"checkpoint_age_seconds", s.CheckpointAgeSeconds, "Time since the checkpoint was last known to be up to date."},
		{"checkpoint_failing", oneIf(checkpointFails), "1 if the last checkpoint failed."},
		{"log_dropped_lines_total", float64(s.LogDroppedLines), "Lines of the log that could not be written."},
		{"command_log_dropped_lines_total", float64(s.CommandLogDroppedLines), "Lines of the command log that could not be written."},

		{"connections", float64(s.Connections), "Open NBD connections, the kernel's included."},
		{"connections_refused_total", float64(server.Refused), "NBD connections refused because there were too many."},
		{"connections_dropped_total", float64(server.Dropped), "NBD connections dropped for stalling or breaking the protocol."},
		{"requests_in_flight", float64(server.BackendCalls), "Requests that the volume is working on."},
	} {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(m.name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("stld_"+m.name, m.help, nil, nil), kind, m.value)
	}
	labels := prometheus.Labels{"version": s.Version, "policy": s.Policy, "id": s.Volume}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("stld_info", "Always 1; the labels describe the daemon.", nil, labels), prometheus.GaugeValue, 1)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
