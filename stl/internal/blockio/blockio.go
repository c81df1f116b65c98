// Package blockio reads and writes blocks with their checksums.
//
// In a unit whose salt is not 0, each block is followed by four bytes of checksum,
// so blocks and sectors do not line up. A read therefore takes its checksums along
// with no seek. A write must end on a sector, and no sector is written twice: so
// either the end of the last block is held back until the next write, or its
// sector is padded and one position of the unit is left dead.
package blockio

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync/atomic"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mapped"
	"stld/zbd"
)

const (
	blockSize   = zbd.BlockSize
	packedBytes = ondisk.PackedBytes
	// commandBlocks, 1 MiB, is the most blocks that are packed or unpacked for one command.
	commandBlocks = 256
	// MaxAside is how many reads one caller of ReadAside may have in flight.
	MaxAside     = 4
	commandBytes = (commandBlocks + 4) * blockSize
)

// ErrChecksum is wrapped by the error for a block that is damaged, out of date or in the wrong place.
var ErrChecksum = errors.New("wrong checksum")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Run is the data of neighbouring blocks.
type Run struct {
	Start extent.Block
	Data  []byte
}

// Count is the number of blocks.
func (r Run) Count() int32 { return int32(len(r.Data) / blockSize) }

// IO may be read from many goroutines. One at a time may call its other methods.
type IO struct {
	media  *ondisk.Media
	units  *ondisk.Units
	dryRun bool

	zones               *zones
	held                *heldBlocks
	edges               edges
	small, large, aside *buffers
	mem, packing        []byte
	checksumErrors      atomic.Int64
	rereads             atomic.Int64
}

// New returns the I/O of a volume. Held is HeldBytes of memory for the blocks that are held
// back. With dryRun set no data is copied or verified, for a device that keeps none.
func New(m *ondisk.Media, held []byte, dryRun bool) (*IO, error) {
	const smallBuffers, smallBytes, largeBuffers = 64, 18 * blockSize, 24
	const asideBuffers = 2 * MaxAside // for cleaning, and for a scrub
	mem, err := mapped.Memory(smallBuffers*smallBytes + (1+largeBuffers+asideBuffers)*commandBytes)
	if err != nil {
		return nil, err
	}
	return &IO{
		media: m, units: &m.Units, dryRun: dryRun, zones: newZones(m), held: heldIn(held), mem: mem, packing: mem[:commandBytes],
		large: newBuffers(mem[commandBytes:], largeBuffers, commandBytes),
		aside: newBuffers(mem[(1+largeBuffers)*commandBytes:], asideBuffers, commandBytes),
		small: newBuffers(mem[(1+largeBuffers+asideBuffers)*commandBytes:], smallBuffers, smallBytes),
	}, nil
}

// Close gives back the buffers. No read may be running.
func (io *IO) Close() error { return mapped.Unmap(io.mem) }

// ChecksumErrors counts the reads that met a wrong checksum twice.
func (io *IO) ChecksumErrors() int64 { return io.checksumErrors.Load() }

// Rereads counts the reads that failed at first and then succeeded.
func (io *IO) Rereads() int64 { return io.rereads.Load() + io.media.Rereads() }

// DeviceName is the name of the device that a place is on.
func (io *IO) DeviceName(place extent.Place) string {
	unit, position := io.units.Of(place)
	if !io.units.IsZone(unit) && io.units.Slot(unit)+int(position) >= io.media.ConventionalSlots {
		return io.media.CacheName
	}
	return io.media.ZonedName
}

// sum covers a block's data, its address, its place, the volume, and the life of its unit.
func (io *IO) sum(data []byte, block extent.Block, place extent.Place, salt uint32) uint32 {
	seed := extent.Mix(extent.Mix(extent.Mix(io.media.Key()^uint64(salt))^uint64(place)) ^ uint64(block))
	return crc32.Update(uint32(seed), castagnoli, data[:blockSize])
}

// pack lays out a block and its checksum.
func (io *IO) pack(to, data []byte, block extent.Block, place extent.Place, salt uint32) {
	copy(to, data[:blockSize])
	binary.LittleEndian.PutUint32(to[blockSize:], io.sum(to, block, place, salt))
}

func (io *IO) zoneOffset(zone int, sector int32) int64 {
	return int64(zone)*io.zones.geometry.ZoneBytes + int64(sector)*blockSize
}

func (io *IO) readSectors(p []byte, unit int, sector int32) error {
	if !io.units.IsZone(unit) {
		return io.media.ReadSlots(p, io.units.Slot(unit)+int(sector))
	}
	if err := io.zones.checkReadable(unit, sector+int32(len(p)/blockSize)); err != nil {
		return err
	}
	_, err := io.media.Zoned.ReadAt(p, io.zoneOffset(unit, sector))
	return err
}

func (io *IO) writeSectors(p []byte, unit int, sector int32) error {
	if !io.units.IsZone(unit) {
		return io.media.WriteSlots(p, io.units.Slot(unit)+int(sector))
	}
	return io.zones.write(unit, p, io.zoneOffset(unit, sector))
}

// DryRun reports that the devices keep no data.
func (io *IO) DryRun() bool { return io.dryRun }

// Copy is copy, unless the devices keep no data.
func (io *IO) Copy(dst, src []byte) { copy(io.dataOf(dst), src) }

// Clear is clear, unless the devices keep no data.
func (io *IO) Clear(p []byte) { clear(io.dataOf(p)) }
