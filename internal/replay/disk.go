package replay

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"stld/internal/ondisk"
	"stld/internal/replay/diskmodel"
	"stld/internal/units"
	"stld/zbd"
)

// The default disk, of 15 TB.
const (
	defaultZoneBytes    = 256 * units.MiB
	defaultConventional = 524
	defaultSequential   = 55880 - defaultConventional
	maxOpenZones        = 128
)

// A compact disk.
const (
	compactZoneBytes  = 32 * units.MiB
	compactCacheShare = 0.02
	minCacheZones     = 4
	metadataZones     = 2
	spareZones        = 8
)

// What a volume needs of a disk.
const (
	minZoneBytes    = units.MiB
	minConventional = 4
	minSequential   = 16
	maxCacheBytes   = 500 * units.GiB
)

// Disk describes the modelled devices. Its zero value is a full volume on a 15 TB disk.
type Disk struct {
	ZoneBytes     int64
	CapacityBytes int64 // of a sequential zone; 0: all of it
	Conventional  *int  // nil: as the default disk, CacheBytes or Compact has it
	Sequential    int
	// CacheBytes, if set, is the room for data in the conventional zones.
	CacheBytes       int64
	CacheDeviceBytes int64
	// Compact drops the bands that the input does not touch, and fits the disk to the rest.
	Compact bool
	Empty   bool
	// Spare and NoChecksums are those of stlctl format.
	Spare       float64
	NoChecksums bool
}

func (d Disk) zoneBytes() int64 {
	if d.Compact {
		return cmp.Or(d.ZoneBytes, compactZoneBytes)
	}
	return cmp.Or(d.ZoneBytes, defaultZoneBytes)
}

func (d Disk) bandBytes() int64 { return cmp.Or(d.CapacityBytes, d.zoneBytes()) }

func (d Disk) check() error {
	switch zone, band := d.zoneBytes(), d.bandBytes(); {
	case zone < minZoneBytes || zone > 4*units.GiB || zone%zbd.BlockSize != 0:
		return fmt.Errorf("--zone-size %v is not a multiple of 4KiB from 1MiB to 4GiB. Try 256MiB", units.Size(zone))
	case band < minZoneBytes || band > zone || band%zbd.BlockSize != 0:
		return fmt.Errorf("--zone-capacity %v is not a multiple of 4KiB from 1MiB to the zone size, %v", units.Size(band), units.Size(zone))
	case d.Compact && d.Sequential != 0:
		return errors.New("--compact chooses the number of sequential zones. Leave out --sequential")
	case d.Sequential != 0 && d.Sequential < minSequential:
		return fmt.Errorf("--sequential %d is too few zones. Give at least %d", d.Sequential, minSequential)
	case d.CacheBytes != 0 && d.Conventional != nil:
		return errors.New("--cache-size chooses the number of conventional zones. Leave out --conventional")
	case d.CacheBytes != 0 && (d.CacheBytes < units.MiB || d.CacheBytes > maxCacheBytes):
		return fmt.Errorf("--cache-size %v is not from 1MiB to %v. Give a size with its unit", units.Size(d.CacheBytes), units.Size(maxCacheBytes))
	case d.CacheDeviceBytes != 0 && d.CacheDeviceBytes < units.MiB:
		return fmt.Errorf("--cache-device %v is less than 1MiB. Give a size with its unit", units.Size(d.CacheDeviceBytes))
	case d.Conventional != nil && *d.Conventional < minConventional && d.CacheDeviceBytes == 0:
		return fmt.Errorf("--conventional %d leaves no room for a cache. Give at least %d, or add --cache-device SIZE", *d.Conventional, minConventional)
	}
	return nil
}

// shape is a Disk with every choice made.
type shape struct {
	Disk
	layout             diskmodel.Layout
	conventionalBlocks int64 // if not 0, the conventional zones are cut short to this
	volume             ondisk.Layout
}

func (d Disk) plan(touched *compaction) (shape, error) {
	s := shape{Disk: d, layout: diskmodel.Layout{
		ZoneBytes: d.zoneBytes(), CapacityBytes: d.bandBytes(), MaxOpen: maxOpenZones,
		Conventional: defaultConventional, Sequential: cmp.Or(d.Sequential, defaultSequential),
	}}
	if touched != nil {
		bands := len(touched.bands)
		s.layout.Sequential = max(minSequential, bands+spareZones)
		s.layout.Conventional = metadataZones + max(minCacheZones, int(math.RoundToEven(float64(bands)*compactCacheShare)))
	}
	if d.Conventional != nil {
		s.layout.Conventional = *d.Conventional
	}
	if d.CacheBytes > 0 {
		return s.fitCache()
	}
	_, err := s.format()
	return s, err
}

// fitCache finds the conventional zones that leave CacheBytes beside the
// metadata. The metadata grows with them, but at most half as fast, so
// making up the shortfall again and again closes in on the answer.
func (s shape) fitCache() (best shape, err error) {
	const maxTries = 40
	want, zoneBlocks := s.CacheBytes/zbd.BlockSize, s.layout.ZoneBytes/zbd.BlockSize
	s.conventionalBlocks = want
	for range maxTries {
		s.layout.Conventional = max(minConventional, int((s.conventionalBlocks+zoneBlocks-1)/zoneBlocks))
		if _, err = s.format(); err != nil {
			if best.conventionalBlocks > 0 || s.conventionalBlocks*zbd.BlockSize > maxCacheBytes {
				break
			}
			s.conventionalBlocks += s.conventionalBlocks / 2 // too small for the map
			continue
		}
		best = s
		short := want - s.cacheSlots()
		if short == 0 {
			break
		}
		s.conventionalBlocks = max(want, s.conventionalBlocks+short)
	}
	if best.conventionalBlocks == 0 {
		return best, err
	}
	return best, nil
}

// devices are the modelled ones of one volume.
type devices struct {
	ondisk.Disks
	zoned *diskmodel.Device
	ssd   *diskmodel.SSD // of no size if there is no cache device
}

// format returns new devices with an empty volume, and notes its layout. They keep their data, and charge nothing.
func (s *shape) format() (d devices, err error) {
	if d.zoned, err = diskmodel.NewDevice(s.layout, nil); err != nil {
		return d, err
	}
	if s.conventionalBlocks > 0 {
		d.zoned.LimitConventional(s.conventionalBlocks)
	}
	d.ssd = diskmodel.NewSSD(s.CacheDeviceBytes/zbd.BlockSize*zbd.BlockSize, nil)
	d.zoned.Remember()
	d.ssd.Remember()
	d.Disks = ondisk.Disks{Zoned: d.zoned, ZonedName: "the modelled disk", CacheName: "of --cache-device"}
	if s.CacheDeviceBytes > 0 {
		d.Cache = d.ssd
	}
	s.volume, err = ondisk.Format(d.Disks, ondisk.FormatOptions{Force: true, Spare: s.Spare, NoChecksums: s.NoChecksums})
	return d, err
}

// cacheSlots counts those of the conventional zones.
func (s *shape) cacheSlots() int64 {
	return int64(min(s.volume.ConventionalSlots, s.volume.OverflowSlot))
}

func (s *shape) volumeBytes() int64 { return int64(s.volume.Bands) * s.layout.CapacityBytes }

func (s *shape) summary() DiskSummary {
	return DiskSummary{
		SizeBytes: s.layout.Size(), VolumeBytes: s.volumeBytes(), ZoneBytes: s.layout.ZoneBytes, ZoneCapacityBytes: s.layout.CapacityBytes,
		Conventional: s.layout.Conventional, Sequential: s.layout.Sequential,
		ConventionalCacheBytes: s.cacheSlots() * zbd.BlockSize, CacheDeviceBytes: s.CacheDeviceBytes,
		Compact: s.Compact, Empty: s.Empty, askedCacheBytes: s.CacheBytes,
	}
}
