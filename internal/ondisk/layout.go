package ondisk

import (
	"fmt"
	"math"

	"stld/zbd"
)

const (
	minConventional = 4
	minSequential   = 16
	maxZoneBytes    = 4 << 30
	maxZones        = 1 << 24
	// spareZones are held back from the volume's size, for cleaning and bad zones.
	spareZones = 8
	// minSpareZones is the fewest that format 1 left. A new volume has at least usualSpareZones.
	minSpareZones, usualSpareZones = 3, 5
	labelZones                     = 2

	minOpsBlocks     = 2
	maxOpsBlocks     = 64
	maxDataBlocks    = 512
	maxCarryBlocks   = 2048
	maxJournalBlocks = 16384
	// maxTierBlocks is the most that is used of the conventional zones, and of a
	// cache device: 512 GiB each, which keeps the bitmaps of slots small.
	maxTierBlocks = 1 << 27
	// A snapshot has room for an extent a cache slot, within these bounds.
	minSnapshotExtents = 1 << 17
	maxSnapshotExtents = 1 << 24

	cacheLabelBlocks = 2
)

// The home of the metadata is a run of blocks: the conventional zones joined,
// or the cache device. It holds a superblock, two snapshots, the journal's two
// halves, cache slots, and the other superblock.

func (s *superblock) homeBlocks() int64 {
	if s.OnCache == 1 {
		return s.CacheBlocks
	}
	return s.ConventionalBlocks
}

func (s *superblock) snapshotAt(area int) int64 { return 1 + int64(area)*int64(s.SnapshotBlocks) }

func (s *superblock) journalAt(half int) int64 {
	return s.snapshotAt(2) + int64(half)*int64(s.JournalBlocks)
}

func (s *superblock) metadataBlocks() int64 { return s.journalAt(2) + 1 }

// opsBytes is the room for changes in a record.
func (s *superblock) opsBytes() int {
	return int(s.OpsBlocks)*blockSize - headerBytes - int(s.DataBlocks)*writeBytes
}

// carryParts bounds the parts of a snapshot that hold writes: any two in a row exceed DataBlocks.
func (s *superblock) carryParts() int64 { return 2*int64(s.CarryBlocks/s.DataBlocks) + 2 }

// carryRoom is the part of a snapshot's area that is kept for writes.
func (s *superblock) carryRoom() int64 {
	return int64(s.CarryBlocks) + s.carryParts()*int64(blocksFor(headerBytes+int(s.DataBlocks)*writeBytes))
}

// maxExtents is how many extents of format 1 fit in a snapshot beside the homes and the writes.
func (s *superblock) maxExtents() int64 {
	parts := (int64(s.SnapshotBlocks) - s.carryRoom()) / int64(s.OpsBlocks)
	return (parts*int64(s.opsBytes()-homeOpBytes) - int64(s.Bands)*homeOpBytes) / overrideOpBytes
}

// mapBytes is the room in a snapshot for the extents and notes of format 2.
func (s *superblock) mapBytes() int64 {
	parts := (int64(s.SnapshotBlocks) - s.carryRoom()) / int64(s.OpsBlocks)
	return parts * int64(s.opsBytes()-maxPartOpBytes)
}

// overflowRoom is the most zones that the overflow area may stand in for: it takes at most half of the home's slots.
func (s *superblock) overflowRoom() int {
	return int((s.homeBlocks() - s.metadataBlocks()) / 2 / int64(s.BandBlocks))
}

// overflowFor shares out the zones that checksums cost on a drive of some usable zones.
// What is less than a whole zone comes out of the spare ones.
func (s *superblock) overflowFor(usable int) (overflow, unpaid int) {
	packed := PackedBlocks(s.BandBlocks)
	cost := int(int64(usable) * int64(s.BandBlocks-packed) / int64(max(packed, 1)))
	overflow = min(cost, s.overflowRoom())
	return overflow, cost - overflow
}

func blocksFor(bytes int) int { return (bytes + blockSize - 1) / blockSize }

func clamp(n, low, high int64) int32 { return int32(min(max(n, low), high)) }

// plan lays out a new volume.
func (m *Media) plan(options FormatOptions) (superblock, error) {
	d, zones := m.Disks, m.Zones
	g := d.Zoned.Geometry()
	s := superblock{Version: Version, Generation: 1, ZoneBytes: g.ZoneBytes, Zones: int32(len(zones))}
	var conventional, sequential, usable int32
	for _, z := range zones {
		if z.Condition == zbd.Conventional {
			conventional++
		} else {
			sequential++
			s.BandBlocks = max(s.BandBlocks, int32(z.CapacityBytes/blockSize))
		}
	}
	for _, z := range zones {
		if s.usable(z) {
			usable++
		}
	}
	switch {
	case g.ZoneBytes > maxZoneBytes:
		return s, fmt.Errorf("%s has zones of %d MiB, and stld handles up to 4 GiB. Use another drive", d.ZonedName, g.ZoneBytes>>20)
	case len(zones) > maxZones:
		return s, fmt.Errorf("%s has %d zones, and stld handles up to %d. Use another drive", d.ZonedName, len(zones), maxZones)
	case usable < minSequential-1 || sequential < minSequential:
		return s, fmt.Errorf("%s has too few zones: %d usable sequential ones, and stld needs %d. Use a larger device", d.ZonedName, usable, minSequential)
	case g.MaxActive > 0 && g.MaxActive < 4 || g.MaxOpen == 1:
		return s, fmt.Errorf("%s allows %d open and %d active zones, and stld needs 2 and 4. Use another drive", d.ZonedName, g.MaxOpen, g.MaxActive)
	case conventional < minConventional && d.Cache == nil:
		return s, fmt.Errorf("%s has too few conventional zones for a cache: %d, and stld needs %d. "+
			`Add a cache device, an SSD or a file, to the settings: device = "…" under [cache]`, d.ZonedName, conventional, minConventional)
	case conventional < minConventional:
		s.OnCache, usable = 1, usable-labelZones
	default:
		s.ConventionalBlocks = m.conventional.blocks
	}
	s.Bands = min(sequential-spareZones, usable-usualSpareZones)
	if d.Cache != nil {
		s.CacheBlocks = cacheRegion(d.Cache).blocks
	}
	budget := s.homeBlocks() / 4
	if s.OnCache == 0 && len(zones) <= 1000 {
		budget = min(s.homeBlocks()/2, 2*g.ZoneBytes/blockSize)
	}
	s.divide(budget - 2)
	// Each zone needs its salt, and each band at least a list of two extents.
	const leastZoneBytes = 48
	fits := func() bool { return options.Format1 || s.mapBytes() >= int64(len(zones))*leastZoneBytes }
	if !fits() && len(zones) > 1000 {
		s.divide(s.homeBlocks() * 3 / 4)
	}
	if s.validate() != nil || !fits() {
		if s.OnCache == 1 {
			return s, fmt.Errorf("the %w %s is too small for the map of %d zones. Use one of at least %d MiB",
				ErrCacheDevice, d.CacheName, len(zones), 16+len(zones)/2048)
		}
		return s, fmt.Errorf("the conventional zones of %s are too small for the map. Use larger zones", d.ZonedName)
	}
	if options.Format1 {
		s.Version = 1
		return s, nil
	}
	s.Conventional = runsOf(m.conventional.zones)
	s.Bands = max(1, s.Bands-int32(math.Ceil(options.Spare*float64(s.Bands))))
	if !options.NoChecksums {
		overflow, unpaid := s.overflowFor(int(usable))
		s.Checksums, s.Overflow = 1, int32(overflow)
		if options.Spare*float64(sequential) < float64(unpaid) {
			s.Bands -= int32(unpaid)
		}
	}
	return s, nil
}

// divide shares out at most budget blocks among the snapshots and the journal.
func (s *superblock) divide(budget int64) {
	s.JournalBlocks = clamp(min(max(s.homeBlocks()/32, 1024), budget/5), 12, maxJournalBlocks)
	journal := int64(s.JournalBlocks)
	s.OpsBlocks = clamp(journal/16, minOpsBlocks, maxOpsBlocks)
	s.DataBlocks = clamp(journal/3, 1, maxDataBlocks)
	s.CarryBlocks = clamp(journal*2/3, 1, maxCarryBlocks)
	extents := int64(clamp(s.ConventionalBlocks+s.CacheBlocks, minSnapshotExtents, maxSnapshotExtents))
	parts := (extents*overrideOpBytes+int64(s.Bands)*homeOpBytes)/int64(s.opsBytes()-homeOpBytes) + 1
	s.SnapshotBlocks = int32(min(s.carryRoom()+parts*int64(s.OpsBlocks), budget/2-journal))
}

// usable reports whether a zone can take data.
func (s *superblock) usable(z zbd.Zone) bool {
	return z.Condition != zbd.Conventional && z.Condition != zbd.ReadOnly && z.Condition != zbd.Offline &&
		z.CapacityBytes >= int64(s.BandBlocks)*blockSize
}
