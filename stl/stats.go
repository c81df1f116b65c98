package stl

import (
	"cmp"
	"time"

	"stld/zbd"
)

// Stats is a volume's state. Counters run from Open.
type Stats struct {
	Policy string
	// CacheBytes is the write cache, as far as the policy uses it. CacheDirtyBytes is the data in it, and in the staging buffer.
	CacheBytes, CacheDirtyBytes int64
	// CacheFill and MapFill are from 0 to 1. The first counts the space that the policy has taken.
	CacheFill, MapFill float64
	Extents            int
	// Pressure is from 0 to 1. Above 0, writers pay for cleaning.
	Pressure float64
	// NeedsCleaning is true between the watermarks.
	NeedsCleaning bool
	// CleaningBand is the band that the cleaner is in the middle of, or -1; CleanedShare is how far it is.
	CleaningBand int
	CleanedShare float64
	// OpenRewrites are the bands that the cleaner or a stream has partly moved to a new zone.
	OpenRewrites, FreeZones, RetiredZones int

	HostReadBytes, HostWrittenBytes int64
	// HitBytes were written to blocks that were still in the cache.
	HitBytes int64
	// DeviceReadBytes and DeviceWrittenBytes are the zoned device's, metadata included.
	DeviceReadBytes, DeviceWrittenBytes int64
	CacheDeviceWrittenBytes             int64
	ZoneRewrites, Flushes, Commits      int64
	Throttled                           time.Duration

	// The read cache, in blocks: those looked up, found in RAM, found on the cache device, and written to it.
	ReadLookups, ReadRAMHits, ReadSSDHits, ReadSSDWrites int64

	ReadErrors, WriteErrors int64
	LostBytes               int64
	// Failure is why the volume has turned read-only, or nil.
	Failure error
	// Checkpointed is when the store was last known to be up to date, or else the start.
	Checkpointed time.Time
	// CheckpointFailure is why the last checkpoint failed, or nil.
	CheckpointFailure error
}

// Stats never waits for a device.
func (v *Volume) Stats() Stats {
	c := &v.counts
	s := Stats{
		Policy: v.options.Cache.Policy, CacheBytes: int64(cmp.Or(v.traits.Slots, v.cleaner.main.Len())) * blockSize,
		HostReadBytes: c.hostRead.Load(), HostWrittenBytes: c.hostWritten.Load(), HitBytes: c.hitBlocks.Load() * blockSize,
		DeviceReadBytes: c.zoned.read.Load(), DeviceWrittenBytes: c.zoned.written.Load(), CacheDeviceWrittenBytes: c.cache.written.Load(),
		ZoneRewrites: c.rewrites.Load(), Flushes: c.flushes.Load(), Commits: c.commits.Load(), Throttled: time.Duration(c.throttled.Load()),
		ReadLookups: c.readLookups.Load(), ReadRAMHits: c.ramHits.Load(), ReadSSDHits: c.ssdHits.Load(), ReadSSDWrites: c.ssdWrites.Load(),
		ReadErrors:  c.zoned.readErrors.Load() + c.cache.readErrors.Load(),
		WriteErrors: c.zoned.writeErrors.Load() + c.cache.writeErrors.Load(),
	}
	v.checkpoints.stateMu.Lock()
	s.Checkpointed, s.CheckpointFailure = v.checkpoints.at, v.checkpoints.err
	v.checkpoints.stateMu.Unlock()

	v.mu.RLock()
	defer v.mu.RUnlock()
	w := &v.view
	s.CacheDirtyBytes = (int64(v.table.Total().Cached) + int64(v.staging.headPosition-v.staging.tailPosition)) * blockSize
	s.CacheFill, s.MapFill = float64(w.load.Used)/float64(w.load.Capacity), float64(w.mapLoad.Used)/float64(w.mapLoad.Capacity)
	s.Extents, _ = v.table.Size()
	s.Pressure, s.NeedsCleaning, s.CleaningBand, s.CleanedShare = w.pressure, w.clean, w.cleaning, w.cleaned
	s.OpenRewrites, s.FreeZones, s.RetiredZones = w.rewrites, w.spare, w.retired
	s.LostBytes, s.Failure = v.table.LostBlocks()*blockSize, v.failure
	return s
}

// ZoneUse is what a zone is for.
type ZoneUse string

// The uses of a zone.
const (
	ZoneMetadata ZoneUse = "metadata"
	ZoneCache    ZoneUse = "cache"
	ZoneData     ZoneUse = "data"
	ZoneOpen     ZoneUse = "open" // a rewrite is writing it
	ZoneFree     ZoneUse = "free"
	ZoneRetired  ZoneUse = "retired" // bad, or too short for a band
)

// Zones returns the use of each zone. It waits for a turn.
func (v *Volume) Zones() []ZoneUse {
	v.turn <- struct{}{}
	defer func() { <-v.turn }()
	uses, conventional := make([]ZoneUse, len(v.media.Zones)), 0
	for i, report := range v.media.Zones {
		switch {
		case report.Condition == zbd.Conventional:
			conventional++
			if uses[i] = ZoneCache; !v.media.OnCache && v.media.SlotsBefore(conventional) == 0 {
				uses[i] = ZoneMetadata
			}
		case v.media.IsLabel(i):
			uses[i] = ZoneMetadata
		case v.zones.isRetired(int32(i)) || !v.media.Usable(i):
			uses[i] = ZoneRetired
		case v.zones.vacant.Has(i):
			uses[i] = ZoneFree
		default:
			uses[i] = ZoneData
		}
	}
	for _, zone := range v.zones.limbo {
		uses[zone] = ZoneFree
	}
	for _, r := range v.rewriter.rewrites {
		if r.zone >= 0 {
			uses[r.zone] = ZoneOpen
		}
	}
	return uses
}
