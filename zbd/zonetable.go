package zbd

import (
	"encoding/binary"
	"fmt"
	"os"
	"runtime/debug"
	"unsafe"

	"golang.org/x/sys/unix"
)

// zoneEntry is all that an emulated disk stores about a zone: how many bytes
// hold data, and in the lowest bit whether it is full. A zone that was finished
// early is full with less data than its capacity.
type zoneEntry uint64

const entryFull zoneEntry = 1

func (e zoneEntry) dataBytes() int64 { return int64(e &^ entryFull) }
func (e zoneEntry) full() bool       { return e&entryFull != 0 }

// zoneTable is the table of an emulated disk, mapped so that a store costs no
// system call and outlives the process.
type zoneTable struct {
	path   string
	mapped []byte // the file from its start
}

func mapZoneTable(f *os.File, e Emulation) (zoneTable, error) {
	// A sparse copy of the file has lost the reservation.
	if err := e.reserveTable(f); err != nil {
		return zoneTable{}, err
	}
	mapped, err := unix.Mmap(int(f.Fd()), 0, int(e.tableEnd()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return zoneTable{}, fmt.Errorf("cannot map the zone table of %s: %w. Move it to a local file system", f.Name(), err)
	}
	return zoneTable{f.Name(), mapped}, nil
}

// store replaces an entry in one step. A copy-on-write file system can fail the
// page fault despite the reservation; that becomes an error.
func (t zoneTable) store(zone int, entry zoneEntry) (err error) {
	word := (*uint64)(unsafe.Pointer(&t.mapped[tableOffset+zone*entryBytes]))
	var encoded [entryBytes]byte
	binary.LittleEndian.PutUint64(encoded[:], uint64(entry))

	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = fmt.Errorf("cannot store a write pointer in %s: %w. Check that its file system has space", t.path, unix.EIO)
		}
	}()
	*word = binary.NativeEndian.Uint64(encoded[:])
	return nil
}

func (t zoneTable) unmap() error {
	if t.mapped == nil {
		return nil
	}
	return unix.Munmap(t.mapped)
}
