package blockio

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"stld/internal/extent"
	"stld/zbd"
)

// MaxCursors bounds the cursors that are open at once.
const MaxCursors = 15

// heldBlock is the last block of a zone or of a unit of the overflow area, whose end has not been written yet.
// It may lie in memory that the next process takes over, so place is set last.
type heldBlock struct {
	place  atomic.Int64 // or 0
	block  extent.Block
	salt   uint32
	packed [packedBytes]byte
}

// heldTable has an entry for each cursor, and then one for each cursor's block whose zone has failed.
type heldTable [2 * MaxCursors]heldBlock

// HeldBytes is the memory that New needs.
const HeldBytes = int(unsafe.Sizeof(heldTable{}))

type heldBlocks struct {
	mu    sync.Mutex
	table *heldTable
}

func heldIn(mem []byte) *heldBlocks {
	return &heldBlocks{table: (*heldTable)(unsafe.Pointer(unsafe.SliceData(mem[:HeldBytes])))}
}

// read copies the block at a place, if it is held. One that is not is whole on the device.
func (h *heldBlocks) read(p []byte, place extent.Place, salt uint32) bool {
	for i := range h.table {
		if b := &h.table[i]; b.place.Load() == int64(place) && place >= extent.FirstZoned && h.copyIfStill(b, p, place, salt) {
			return true
		}
	}
	return false
}

func (h *heldBlocks) copyIfStill(b *heldBlock, p []byte, place extent.Place, salt uint32) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if b.place.Load() != int64(place) || b.salt != salt {
		return false
	}
	copy(p, b.packed[:blockSize])
	return true
}

func (h *heldBlocks) hold(entry int, e extent.Extent, salt uint32, packed []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	b := &h.table[entry]
	b.place.Store(0)
	b.block, b.salt = e.Start, salt
	copy(b.packed[:], packed)
	b.place.Store(int64(e.Place))
}

func (h *heldBlocks) release(entry int) { h.table[entry].place.Store(0) }

// tail is the part of a held block that lies in its last sector.
func (b *heldBlock) tail(position int32) []byte {
	return b.packed[packedBytes-int64(position+1)*packedBytes%blockSize:]
}

// WriteHeld completes the blocks that an earlier process held back, and brings the media's zones up to date.
// One that cannot be written shows as a zone that lacks it. If the zone no longer shows its write pointer, the block is returned.
func (io *IO) WriteHeld() (incomplete []extent.Extent) {
	for i := range io.held.table {
		b := &io.held.table[i]
		e := extent.Extent{Start: b.block, Count: 1, Place: extent.Place(b.place.Load())}
		zone, position := io.units.Of(max(e.Place, 0))
		if e.Place < extent.FirstZoned {
			continue
		}
		sector, buf := int32(int64(position+1)*packedBytes/blockSize), io.packing[:blockSize]
		clear(buf[copy(buf, b.tail(position)):])
		if !io.units.IsZone(zone) { // whatever follows the block in that sector is in no change yet
			if io.writeSectors(buf, zone, sector) != nil {
				incomplete = append(incomplete, e)
			}
			continue
		}
		switch report := &io.media.Zones[zone]; {
		case report.Condition == zbd.ReadOnly || report.Condition == zbd.Full:
			if io.readPacked(buf, e, b.salt, io.small) != nil {
				incomplete = append(incomplete, e)
			}
		case io.zones.standsAt(zone, sector):
			if io.writeSectors(buf, zone, sector) != nil {
				continue
			}
			report.WrittenBytes, report.Condition = report.WrittenBytes+blockSize, zbd.Opened
			if report.WrittenBytes == report.CapacityBytes {
				report.Condition = zbd.Full
			}
		}
	}
	return incomplete
}

// ForgetHeld follows WriteHeld, once its blocks have been committed.
func (io *IO) ForgetHeld() {
	for i := range io.held.table {
		io.held.release(i)
	}
}
