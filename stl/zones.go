package stl

import (
	"fmt"
	"slices"

	"github.com/rs/zerolog"

	"stld/internal/bitmap"
	"stld/metadata"
	"stld/recovery"
	"stld/zbd"
)

const (
	// unknown stands for a write pointer at which nothing can be written.
	unknown = -1
	// maxStrikes is the number of failed commands that retires a zone.
	maxStrikes = 2
	// maxFailures is the number of failed commands in a row that fails the volume.
	maxFailures = 16
)

// zones keeps the write pointers and the free zones, and stays within the
// drive's limits. It belongs to the turn, except for block.
type zones struct {
	device     zbd.Device
	log        zerolog.Logger
	zoneBlocks int64
	bandBlocks int32
	written    []int32 // blocks, or unknown
	vacant     bitmap.Bitmap
	vacancies  int
	unreset    int     // vacant zones that still hold data
	limbo      []int32 // freed by a change that is not yet durable
	strikes    map[int32]int
	retired    int
	failures   int

	// Least recently written first. Each is kept only if the drive has that limit.
	open, active       []int32
	maxOpen, maxActive int
}

func newZones(m *recovery.Media, table *metadata.Map, log zerolog.Logger) *zones {
	g := m.Zoned.Geometry()
	z := &zones{
		device: m.Zoned, log: log, zoneBlocks: g.ZoneBytes / blockSize, bandBlocks: m.BandBlocks, strikes: map[int32]int{},
		written: make([]int32, len(m.Zones)), vacant: bitmap.New(len(m.Zones)), maxOpen: g.MaxOpen, maxActive: g.MaxActive,
	}
	if m.OnCache { // the label has one
		z.maxOpen, z.maxActive = max(0, z.maxOpen-1), max(0, z.maxActive-1)
	}
	used := bitmap.New(len(m.Zones))
	for band := range table.Bands() {
		for _, zone := range [...]int32{table.Home(band).Zone, table.Home(band).Next} {
			if zone != metadata.NoZone {
				used.Add(int(zone))
			}
		}
	}
	for i, report := range m.Zones {
		if zone := int32(i); report.Condition != zbd.Conventional && !m.IsLabel(i) {
			if z.learn(zone, report); !used.Has(i) && m.Usable(i) {
				z.vacate(zone)
			}
		}
	}
	return z
}

// block is the device's block at an offset in a zone.
func (z *zones) block(zone, at int32) int64 { return int64(zone)*z.zoneBlocks + int64(at) }

// learn takes a zone's state from the drive.
func (z *zones) learn(zone int32, report zbd.Zone) {
	z.written[zone] = int32(report.WrittenBytes / blockSize)
	z.forget(zone)
	switch report.Condition {
	case zbd.ReadOnly, zbd.Offline:
		z.written[zone] = unknown
		z.retire(zone)
	case zbd.Full:
		z.written[zone] = z.bandBlocks
	case zbd.Opened, zbd.Closed:
		if z.active = touch(z.active, zone, z.maxActive); report.Condition == zbd.Opened {
			z.open = touch(z.open, zone, z.maxOpen)
		}
		if report.WrittenBytes%blockSize != 0 || report.WrittenBytes == 0 {
			z.written[zone] = unknown
		}
	}
}

func without(list []int32, zone int32) []int32 {
	if i := slices.Index(list, zone); i >= 0 {
		return slices.Delete(list, i, i+1)
	}
	return list
}

func touch(list []int32, zone int32, limit int) []int32 {
	if limit == 0 {
		return list
	}
	return append(without(list, zone), zone)
}

func (z *zones) forget(zone int32) { z.open, z.active = without(z.open, zone), without(z.active, zone) }

func (z *zones) isRetired(zone int32) bool { return z.strikes[zone] >= maxStrikes }

func (z *zones) retire(zone int32) {
	if !z.isRetired(zone) {
		z.strikes[zone] = maxStrikes
		z.retired++
	}
}

// spare counts the zones that are free, or will be after a commit.
func (z *zones) spare() int { return z.vacancies + len(z.limbo) }

func (z *zones) free(zone int32) {
	if !z.isRetired(zone) {
		z.limbo = append(z.limbo, zone)
	}
}

func (z *zones) settle() {
	for _, zone := range z.limbo {
		z.vacate(zone)
	}
	z.limbo = z.limbo[:0]
}

// vacate frees a zone that no durable record and no read refers to.
func (z *zones) vacate(zone int32) {
	if z.isRetired(zone) {
		return
	}
	z.vacant.Add(int(zone))
	if z.vacancies++; z.written[zone] != 0 {
		z.unreset++
	}
}

// after returns the first vacant zone from zone on, round the disk. There must be one.
func (z *zones) after(zone int32) int32 {
	n := len(z.written)
	if next := z.vacant.NextSet(min(int(zone), n), n); next < n {
		return int32(next)
	}
	return int32(z.vacant.NextSet(0, n))
}

// take makes a vacant zone empty, and the caller's. If it cannot, the zone stays vacant or is retired.
func (z *zones) take(zone int32) (ok bool, fatal error) {
	z.vacant.Remove(int(zone))
	if z.vacancies--; z.written[zone] == 0 {
		return true, nil
	}
	z.unreset--
	if err := z.device.ResetZone(int(zone)); err != nil {
		fatal = z.strike(zone, err)
		z.vacate(zone)
		return false, fatal
	}
	z.written[zone] = 0
	z.forget(zone)
	return true, nil
}

// resetOne empties a vacant zone that still holds data.
func (z *zones) resetOne(cursor *int32) (fatal error) {
	for *cursor = z.after(*cursor); z.written[*cursor] == 0; {
		*cursor = z.after(*cursor + 1)
	}
	ok, fatal := z.take(*cursor)
	if ok {
		z.vacate(*cursor)
	}
	return fatal
}

// write appends to a zone. After a failure, written says where the zone stands.
func (z *zones) write(zone int32, data []byte, precious func(int32) bool) (ok bool, fatal error) {
	if err := z.makeRoom(zone, precious); err != nil {
		return false, z.count(err)
	}
	if _, err := z.device.WriteAt(data, z.block(zone, z.written[zone])*blockSize); err != nil {
		return false, z.strike(zone, err)
	}
	z.failures = 0
	if z.written[zone] += int32(len(data) / blockSize); z.written[zone] == z.bandBlocks {
		z.forget(zone)
	} else {
		z.open, z.active = touch(z.open, zone, z.maxOpen), touch(z.active, zone, z.maxActive)
	}
	return true, nil
}

// makeRoom closes and finishes other zones until the drive can open this one.
func (z *zones) makeRoom(zone int32, precious func(int32) bool) error {
	for z.maxOpen > 0 && len(z.open) >= z.maxOpen && !slices.Contains(z.open, zone) {
		oldest := z.open[0]
		if z.open = without(z.open, oldest); z.device.CloseZone(int(oldest)) != nil {
			z.log.Warn().Int32("zone", oldest).Msg("a zone could not be closed")
		}
	}
	for z.maxActive > 0 && len(z.active) >= z.maxActive && !slices.Contains(z.active, zone) {
		oldest := z.active[max(0, slices.IndexFunc(z.active, func(zone int32) bool { return !precious(zone) }))]
		z.written[oldest] = unknown
		if err := z.device.FinishZone(int(oldest)); err != nil {
			z.reread(oldest)
			return fmt.Errorf("finishing zone %d: %w", oldest, err)
		}
		z.forget(oldest)
	}
	return nil
}

func (z *zones) reread(zone int32) {
	var report [1]zbd.Zone
	if n, err := z.device.ReportZones(int(zone), report[:]); err == nil && n == 1 {
		z.learn(zone, report[0])
	} else {
		z.written[zone] = unknown
	}
}

// strike handles a failed write or reset.
func (z *zones) strike(zone int32, cause error) (fatal error) {
	if z.strikes[zone] == maxStrikes-1 {
		z.retire(zone)
	} else if !z.isRetired(zone) {
		z.strikes[zone]++
	}
	if z.reread(zone); z.isRetired(zone) {
		z.written[zone] = unknown
	}
	z.log.Warn().Err(cause).Int32("zone", zone).Bool("retired", z.isRetired(zone)).Msg("a zone could not be written")
	return z.count(cause)
}

func (z *zones) count(cause error) (fatal error) {
	if z.failures++; z.failures >= maxFailures {
		return fmt.Errorf("%d commands to zones failed in a row, the last with: %w", z.failures, cause)
	}
	return nil
}
