package stl

import (
	"time"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/recovery"
	"stld/stl/internal/scrub"
	"stld/stl/internal/space"
	"stld/stl/internal/staging"
	"stld/stl/internal/zonelog"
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
	// OpenRewrites are the zones that are being filled.
	OpenRewrites, FreeZones, RetiredZones int

	HostReadBytes, HostWrittenBytes int64
	// HitBytes were written to blocks that were still in the cache.
	HitBytes int64
	// DeviceReadBytes and DeviceWrittenBytes are the zoned device's, metadata included.
	DeviceReadBytes, DeviceWrittenBytes int64
	CacheDeviceWrittenBytes             int64
	// ZoneRewrites counts the zones that were compacted, and the bands that were merged out of a zone.
	ZoneRewrites, Flushes, Commits int64
	Throttled                      time.Duration

	// The read cache, in blocks: those looked up, found in RAM, found on the cache device, and written to it.
	ReadLookups, ReadRAMHits, ReadSSDHits, ReadSSDWrites int64
	// ReadCacheFailure is why the read cache has been dropped, or nil.
	ReadCacheFailure error

	ReadErrors, WriteErrors int64
	LostBytes               int64
	// Failure is why the volume has turned read-only, or nil.
	Failure error
	// Checkpointed is when the store was last known to be up to date, or else the start.
	Checkpointed time.Time
	// CheckpointFailure is why the last checkpoint failed, or nil.
	CheckpointFailure error

	// LiveBytes is the data that has been written and not trimmed. RoomBytes is the rest of the zones, which cleaning works with.
	LiveBytes, RoomBytes int64
	// CleaningCost is the bytes that compaction now copies for each byte of room that it makes. It is 0 while empty zones are plenty.
	CleaningCost float64
	// Trimmed says that a client has ever trimmed data of this volume.
	Trimmed bool
	// MovedBytes have been copied by cleaning, in Compactions of zones and Merges of bands, and out of the cache.
	MovedBytes, Compactions, Merges int64

	// Checksums says that data is written with checksums. UncheckedBytes of the live data have none.
	Checksums      bool
	UncheckedBytes int64
	// ChecksumErrors counts the reads that met a wrong checksum.
	ChecksumErrors int64
	Scrub          Scrub
}

// Scrub describes the present scrub, and the last one.
type Scrub struct {
	Running, Paused bool
	// LeftBytes of the live data have still to be verified by one that is running or paused.
	LeftBytes int64
	// DamagedBytes were found by the present scrub, or else by the last.
	DamagedBytes int64
	// Ended is when the last whole scrub did, or zero.
	Ended time.Time
}

// Stats never waits for a device.
func (v *Volume) Stats() Stats {
	c, w := &v.counts, v.seen()
	s := Stats{
		Policy: v.options.Cache.Policy, CacheBytes: v.plan.bytes, CacheFill: w.Cache.Fill, MapFill: w.Map.Fill,
		Pressure: w.Pressure, NeedsCleaning: w.Due, CleaningBand: w.Band, CleanedShare: w.BandShare, CleaningCost: w.Cost,
		OpenRewrites: w.openZones, FreeZones: w.freeZones, RetiredZones: w.retiredZones,
		ZoneRewrites: w.Compactions + w.Rewrites, MovedBytes: w.MovedBlocks * blockSize, Compactions: w.Compactions, Merges: w.Merges,
		RoomBytes: w.slack * blockSize, UncheckedBytes: w.unchecked * blockSize,
		HostReadBytes: c.hostRead.Load(), HostWrittenBytes: c.hostWritten.Load(), HitBytes: w.hits * blockSize,
		DeviceReadBytes: c.zoned.read.Load(), DeviceWrittenBytes: c.zoned.written.Load(), CacheDeviceWrittenBytes: c.cache.written.Load(),
		Flushes: c.flushes.Load(), Commits: w.durability.Records, Throttled: time.Duration(c.throttled.Load()),
		ReadErrors:  c.zoned.readErrors.Load() + c.cache.readErrors.Load(),
		WriteErrors: c.zoned.writeErrors.Load() + c.cache.writeErrors.Load(),
		Checksums:   v.media.Checksums, ChecksumErrors: v.log.ChecksumErrors(), Failure: v.log.Failure(),
	}
	s.Checkpointed, s.CheckpointFailure = v.checkpoints.Last()
	if v.readCache != nil {
		n := &v.readCache.Counts
		s.ReadLookups, s.ReadRAMHits, s.ReadSSDHits, s.ReadSSDWrites = n.Lookups.Load(), n.RAMHits.Load(), n.SSDHits.Load(), n.SSDWrites.Load()
		s.ReadCacheFailure = v.readCache.Failure()
	}
	v.log.View(func(m *extent.Map, staged *staging.Buffer) {
		total := m.Total()
		s.CacheDirtyBytes = (total.Cached + int64(staged.HeldBlocks())) * blockSize
		s.Extents, s.LiveBytes, s.Trimmed = int(total.Extents), total.Stored*blockSize, m.Note(ondisk.NoteTrimmed) != 0
		if total.Lost > 0 {
			for e := range ondisk.Lost(m, staged.Blocks()) {
				s.LostBytes += int64(e.Count) * blockSize
			}
		}
		s.Scrub = scrubOf(m, w.scrubLeft)
	})
	return s
}

func scrubOf(m *extent.Map, leftBlocks int64) Scrub {
	s := Scrub{DamagedBytes: int64(m.Note(ondisk.NoteScrubDamaged)) * blockSize}
	s.Running, s.Paused = scrub.State(m)
	if s.Running || s.Paused {
		s.LeftBytes = min(max(leftBlocks, 0), m.Total().Stored) * blockSize
	}
	if ended := m.Note(ondisk.NoteScrubEnded); ended != 0 {
		s.Ended = time.Unix(int64(ended), 0)
	}
	return s
}

// LostRanges returns the first 10,000 ranges that give EIO until they are written again or trimmed.
func (v *Volume) LostRanges() []recovery.Range {
	var lost []ondisk.Range
	v.log.View(func(m *extent.Map, staged *staging.Buffer) {
		for e := range ondisk.Lost(m, staged.Blocks()) {
			lost = ondisk.AppendRange(lost, e)
		}
	})
	ranges := make([]recovery.Range, len(lost))
	for i := range lost {
		ranges[i] = recovery.Range(lost[i])
	}
	return ranges
}

// ZoneUse is what a zone is for.
type ZoneUse string

// The uses of a zone.
const (
	ZoneMetadata ZoneUse = "metadata"
	ZoneCache    ZoneUse = "cache"
	ZoneData     ZoneUse = "data"
	ZoneOpen     ZoneUse = "open" // it is being filled
	ZoneFree     ZoneUse = "free"
	ZoneRetired  ZoneUse = "retired" // bad, or too short for a band
)

// Zones returns the use of each zone. It may wait for a commit.
func (v *Volume) Zones() []ZoneUse {
	states := make([]space.State, len(v.media.Zones))
	v.log.Inspect(func(tx *zonelog.Tx) {
		for zone := range states {
			states[zone] = tx.Space().State(zone)
		}
	})
	uses := make([]ZoneUse, len(v.media.Zones))
	for zone, state := range states {
		switch {
		case v.media.IsLabel(zone):
			uses[zone] = ZoneMetadata
		case state == space.Open:
			uses[zone] = ZoneOpen
		case state == space.Closed:
			uses[zone] = ZoneData
		case state != space.Unused:
			uses[zone] = ZoneFree
		case v.media.Zones[zone].Condition == zbd.Conventional:
			uses[zone] = ZoneCache
		default:
			uses[zone] = ZoneRetired
		}
	}
	for i, zone := range v.media.ConventionalZones() {
		switch {
		case v.media.OnCache || uses[zone] != ZoneCache:
		case v.media.SlotsBefore(i+1) == 0:
			uses[zone] = ZoneMetadata
		case v.media.Units.Overflow > 0 && v.media.SlotsBefore(i) >= v.media.OverflowSlot:
			uses[zone] = ZoneData
		}
	}
	return uses
}
