package blockio

import (
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"sync/atomic"

	"stld/internal/ondisk"
	"stld/internal/retry"
	"stld/zbd"
)

// unknown stands for a write pointer at which nothing can be written.
const unknown = -1

// zones keeps the write pointers, and stays within the drive's limits.
type zones struct {
	device   zbd.Device
	geometry zbd.Geometry
	sectors  int32
	written  []int32 // sectors, or unknown
	inUse    map[int]bool
	// unverified has what each zone has acknowledged since the last Verify.
	unverified map[int]acknowledged
	// dropped has the write pointers that were found behind those. It is replaced, never changed.
	dropped atomic.Pointer[map[int]int32]

	// Least recently written first. Each is kept only if the drive has that limit.
	open, active       []int
	maxOpen, maxActive int
}

// acknowledged is a run of sectors that a zone has taken.
type acknowledged struct {
	from, to int32
	lastSum  uint32 // of the last sector
}

// blankSum is that of a sector of zeros, which a drive may also give for one that it does not have.
var blankSum = crc32.ChecksumIEEE(make([]byte, blockSize))

func newZones(m *ondisk.Media) *zones {
	g := m.Zoned.Geometry()
	z := &zones{
		device: m.Zoned, geometry: g, sectors: m.BandBlocks, written: make([]int32, len(m.Zones)),
		inUse: map[int]bool{}, unverified: map[int]acknowledged{}, maxOpen: g.MaxOpen, maxActive: g.MaxActive,
	}
	if m.OnCache { // the label has one
		z.maxOpen, z.maxActive = max(0, z.maxOpen-1), max(0, z.maxActive-1)
	}
	z.learn(m)
	return z
}

// Relearn takes the state of the zones from the media again. No cursor may be open.
func (io *IO) Relearn() { io.zones.learn(io.media) }

func (z *zones) learn(m *ondisk.Media) {
	z.open, z.active = nil, nil
	for zone, report := range m.Zones {
		if report.Condition == zbd.Conventional || m.IsLabel(zone) {
			continue
		}
		z.written[zone] = int32(report.WrittenBytes / blockSize)
		switch report.Condition {
		case zbd.ReadOnly, zbd.Offline, zbd.Full:
			z.written[zone] = unknown
		case zbd.Opened, zbd.Closed:
			z.active = touch(z.active, zone, z.maxActive)
			if report.Condition == zbd.Opened {
				z.open = touch(z.open, zone, z.maxOpen)
			}
			if report.WrittenBytes%blockSize != 0 || report.WrittenBytes == 0 {
				z.written[zone] = unknown
			}
		}
	}
}

// MaxZoneCursors is how many zones the drive lets be filled at once.
func (io *IO) MaxZoneCursors() int {
	if io.zones.maxActive == 0 {
		return MaxCursors
	}
	return min(io.zones.maxActive, MaxCursors)
}

func (z *zones) writePointer(zone int) (sector int32, writable bool) {
	return z.written[zone], z.written[zone] > 0
}

func (z *zones) standsAt(zone int, sector int32) bool { return z.written[zone] == sector }

func without(list []int, zone int) []int {
	if i := slices.Index(list, zone); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

func touch(list []int, zone, limit int) []int {
	if limit == 0 {
		return list
	}
	return append(without(list, zone), zone)
}

func (z *zones) forget(zone int) { z.open, z.active = without(z.open, zone), without(z.active, zone) }

// NeedsReset reports whether a zone has been written since it was last emptied.
func (io *IO) NeedsReset(zone int) bool { return io.zones.written[zone] != 0 }

// Reset empties a zone that nothing refers to, unless it is empty.
func (io *IO) Reset(zone int) error {
	z := io.zones
	if z.written[zone] == 0 {
		return nil
	}
	z.written[zone] = unknown
	if err := z.device.ResetZone(zone); err != nil {
		return fmt.Errorf("resetting zone %d: %w", zone, err)
	}
	z.written[zone] = 0
	z.forget(zone)
	delete(z.unverified, zone)
	return nil
}

func (z *zones) write(zone int, p []byte, offset int64) error {
	if err := z.makeRoom(zone); err != nil {
		return err
	}
	taken, earlier := z.unverified[zone]
	if !earlier {
		taken.from = z.written[zone]
	}
	taken.to, taken.lastSum = z.written[zone]+int32(len(p)/blockSize), crc32.ChecksumIEEE(p[len(p)-blockSize:])
	z.written[zone] = unknown
	z.open, z.active = touch(z.open, zone, z.maxOpen), touch(z.active, zone, z.maxActive)
	if _, err := z.device.WriteAt(p, offset); err != nil {
		return fmt.Errorf("writing zone %d: %w", zone, err)
	}
	z.written[zone], z.unverified[zone] = taken.to, taken
	if taken.to == z.sectors {
		z.forget(zone)
	}
	return nil
}

// makeRoom closes and finishes other zones until the drive can open this one.
func (z *zones) makeRoom(zone int) error {
	for z.maxActive > 0 && len(z.active) >= z.maxActive && !slices.Contains(z.active, zone) {
		i := slices.IndexFunc(z.active, func(other int) bool { return !z.inUse[other] })
		if i < 0 {
			return fmt.Errorf("zone %d would be one too many of the drive's active zones: a bug in stld", zone)
		}
		if err := z.finish(z.active[i]); err != nil {
			return err
		}
	}
	for z.maxOpen > 0 && len(z.open) >= z.maxOpen && !slices.Contains(z.open, zone) {
		_ = z.device.CloseZone(z.open[0]) // if it stays open, the write says so
		z.open = without(z.open, z.open[0])
	}
	return nil
}

func (z *zones) finish(zone int) error {
	// A finished zone no longer shows how much of it was written.
	if _, unverified := z.unverified[zone]; unverified {
		if err := z.device.Flush(); err != nil {
			return fmt.Errorf("%w failed: %w", ondisk.ErrFlush, err)
		}
		if err := z.verify(); err != nil {
			return err
		}
	}
	z.written[zone] = unknown
	z.forget(zone)
	_ = z.device.FinishZone(zone) // a zone that has failed is not active either; otherwise the write says so
	return nil
}

// Verify makes sure, after a flush, that the drive still has every write that it acknowledged.
// If it has not, reads of what is missing fail from then on.
func (io *IO) Verify() error { return io.zones.verify() }

func (z *zones) verify() error {
	var failure error
	dropped := map[int]int32{}
	for _, zone := range slices.Sorted(maps.Keys(z.unverified)) {
		var report [1]zbd.Zone
		if _, err := z.device.ReportZones(zone, report[:]); err != nil {
			return fmt.Errorf("reading the write pointer of zone %d: %w", zone, err)
		}
		switch at, taken := int32(report[0].WrittenBytes/blockSize), z.unverified[zone]; {
		case report[0].Condition == zbd.ReadOnly && !z.endsWith(zone, taken):
			dropped[zone] = taken.from
			failure = fmt.Errorf("%w: zone %d has turned read-only without its last write", retry.ErrDropped, zone)
		case report[0].Condition != zbd.ReadOnly && at < taken.to:
			dropped[zone] = at
			failure = fmt.Errorf("%w: zone %d ends %d bytes short", retry.ErrDropped, zone, int64(taken.to-at)*blockSize)
		}
	}
	if failure != nil {
		z.dropped.Store(&dropped)
		return failure
	}
	clear(z.unverified)
	return nil
}

// endsWith reads back the last sector of a zone that shows no write pointer.
func (z *zones) endsWith(zone int, taken acknowledged) bool {
	sector := zbd.Buffer(blockSize)
	_, err := z.device.ReadAt(sector, int64(zone)*z.geometry.ZoneBytes+int64(taken.to-1)*blockSize)
	return err == nil && taken.lastSum != blankSum && crc32.ChecksumIEEE(sector) == taken.lastSum
}

// checkReadable refuses a read that would end beyond a write pointer that went back.
func (z *zones) checkReadable(zone int, end int32) error {
	if dropped := z.dropped.Load(); dropped != nil {
		if at, short := (*dropped)[zone]; short && end > at {
			return retry.ErrDropped
		}
	}
	return nil
}
