//go:build kernel

// Command rewind makes a SCSI zoned disk lose the last 32 KiB of each part-written zone, as if it had dropped
// its cache. It resets and rewrites the zones with SCSI commands, which the block layer does not see.
package main

import (
	"encoding/binary"
	"fmt"
	"log"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"stld/zbd"
)

const (
	sectorBytes, lostBytes, pieceBytes = 512, 32 << 10, 128 << 10

	sgIO                          = 0x2285
	noData, toDevice, fromDevice  = -1, -2, -3
	read16, write16, resetPointer = 0x8800, 0x8a00, 0x9404
)

// request is struct sg_io_hdr of scsi/sg.h.
type request struct {
	kind, direction          int32
	commandBytes, senseBytes uint8
	_                        uint16
	dataBytes                uint32
	data, command, _         unsafe.Pointer
	timeoutMilliseconds      uint32
	_                        [16]byte
	status                   uint8
	_                        [23]byte
}

func send(disk *os.File, code uint16, direction int32, offset int64, data []byte) {
	command := binary.BigEndian.AppendUint16(nil, code)
	command = binary.BigEndian.AppendUint64(command, uint64(offset/sectorBytes))
	command = append(binary.BigEndian.AppendUint32(command, uint32(len(data)/sectorBytes)), 0, 0)
	r := &request{
		kind: 'S', direction: direction, commandBytes: uint8(len(command)), dataBytes: uint32(len(data)),
		data: unsafe.Pointer(unsafe.SliceData(data)), command: unsafe.Pointer(&command[0]), timeoutMilliseconds: 30_000,
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, disk.Fd(), sgIO, uintptr(unsafe.Pointer(r))); errno != 0 || r.status != 0 {
		log.Fatalf("command %x at %d: status %d: %v", code, offset, r.status, errno)
	}
	runtime.KeepAlive(r)
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	const readOnly = true
	device, err := zbd.Open(os.Args[1], readOnly)
	must(err)
	zones, err := zbd.Zones(device)
	must(err)
	must(device.Close())
	disk, err := os.OpenFile(os.Args[1], os.O_RDWR, 0)
	must(err)
	for number, zone := range zones {
		if zone.Condition != zbd.Opened && zone.Condition != zbd.Closed || zone.WrittenBytes <= lostBytes {
			continue
		}
		start, kept := int64(number)*device.Geometry().ZoneBytes, make([]byte, zone.WrittenBytes-lostBytes)
		transfer := func(code uint16, direction int32) {
			for at := 0; at < len(kept); at += pieceBytes {
				send(disk, code, direction, start+int64(at), kept[at:min(len(kept), at+pieceBytes)])
			}
		}
		transfer(read16, fromDevice)
		send(disk, resetPointer, noData, start, nil)
		transfer(write16, toDevice)
		fmt.Println("zone", number)
	}
}
