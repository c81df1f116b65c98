// Package zbd gives one interface to zoned block devices: host-managed SMR
// disks and ZNS drives under Linux, and an emulated disk in a sparse file.
package zbd

import (
	"errors"
	"io"
	"unsafe"
)

// BlockSize is the unit of all I/O that stld sends, and the alignment of its buffers.
const BlockSize = 4096

// Disk is storage with a volatile write cache. Offsets and lengths are
// multiples of BlockSize. Its methods may be called from many goroutines.
type Disk interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Size is the length of the address space in bytes.
	Size() int64
	// Flush makes every write and zone command that has returned durable.
	Flush() error
}

// Device is a zoned Disk. No read or write may cross a zone's end. The caller
// sends the writes of one sequential zone one at a time, at its write pointer.
type Device interface {
	Disk
	Geometry() Geometry
	// ReportZones fills zones from zone number first on, and returns how many
	// it filled: fewer than len(zones) only at the end of the device.
	ReportZones(first int, zones []Zone) (int, error)
	ResetZone(zone int) error
	OpenZone(zone int) error
	CloseZone(zone int) error
	FinishZone(zone int) error
}

// Geometry is what never changes about a Device. Zone i starts at i*ZoneBytes.
type Geometry struct {
	ZoneBytes        int64
	Zones            int
	GranularityBytes int  // sequential writes are multiples of this
	MaxOpen          int  // 0: no limit
	MaxActive        int  // part-written zones, open or closed; 0: no limit
	HostAware        bool // the drive also takes writes off the write pointer
}

// Condition is the state of a zone.
type Condition uint8

// The conditions of a zone.
const (
	Conventional Condition = iota // written anywhere; has no write pointer
	Empty
	Opened // implicitly or explicitly
	Closed
	Full
	ReadOnly
	Offline
)

// Zone is one zone as the device reports it.
type Zone struct {
	// CapacityBytes can be written. It is below the zone size on a ZNS drive
	// and in a short last zone.
	CapacityBytes int64
	// WrittenBytes is the write pointer, from the zone's start. It is
	// CapacityBytes in a full zone, and 0 where the device leaves it undefined.
	WrittenBytes int64
	Condition    Condition
}

// ErrRefused is wrapped by the error for a command that breaks a rule of zones.
var ErrRefused = errors.New("refused by the zoned device")

// Zones reports every zone of a device.
func Zones(d Device) ([]Zone, error) {
	zones := make([]Zone, d.Geometry().Zones)
	n, err := d.ReportZones(0, zones)
	return zones[:n], err
}

// Buffer returns n zero bytes that are aligned for direct I/O.
func Buffer(n int) []byte {
	b := make([]byte, n+BlockSize)
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) % BlockSize)
	return b[skip : skip+n : skip+n]
}
