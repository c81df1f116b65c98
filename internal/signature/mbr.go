package signature

import (
	"encoding/binary"
	"math"
)

// The parts of a master boot record.
const (
	mbrDiskID  = 440
	mbrEntries = 446
	mbrMagicAt = 510
	mbrEnd     = 512
	mbrMagic   = "\x55\xaa"

	entryBytes   = 16
	entryType    = 4
	entryStart   = 8
	entrySectors = 12

	typeProtective = 0xee

	// The mark tells our table from a GPT's. It is the start of the last entry, which is unused.
	markAt = mbrEntries + 3*entryBytes + entryStart
	mark   = "stld"
)

// Protective writes a partition table into bytes 440 to 511 of a device's first
// block, so that other programs see that the device is in use.
//
// Its one entry is of the type that protects a GPT, and no GPT follows. libblkid
// reports that as "PMBR", and Linux makes no partition of it. The entry counts
// 512-byte sectors, so it covers the device whatever its sector size.
func Protective(block []byte, sizeBytes int64, id [16]byte) {
	clear(block[mbrDiskID:mbrEnd])
	copy(block[mbrDiskID:], id[:4])
	entry := block[mbrEntries:]
	copy(entry, []byte{0, 0, 2, 0, typeProtective, 0xff, 0xff, 0xff}) // the first and last sectors as cylinder, head and sector
	binary.LittleEndian.PutUint32(entry[entryStart:], 1)
	binary.LittleEndian.PutUint32(entry[entrySectors:], uint32(min(sizeBytes/512-1, math.MaxUint32)))
	copy(block[markAt:], mark)
	copy(block[mbrMagicAt:], mbrMagic)
}

// HasProtective reports whether a first block holds the table that Protective
// writes. It does not after wipefs, or once a partition has been added.
func HasProtective(block []byte) bool {
	if !isMBR(block) || block[mbrEntries+entryType] != typeProtective || !magic(markAt, mark)(block) {
		return false
	}
	for entry := mbrEntries + entryBytes; entry < mbrMagicAt; entry += entryBytes {
		if binary.LittleEndian.Uint32(block[entry+entrySectors:]) != 0 {
			return false
		}
	}
	return true
}

func isMBR(block []byte) bool {
	if !magic(mbrMagicAt, mbrMagic)(block) {
		return false
	}
	const bootable = 0x80
	for entry := mbrEntries; entry < mbrMagicAt; entry += entryBytes {
		if block[entry]&^bootable != 0 {
			return false
		}
	}
	return true
}

// foreignMBR leaves out the boot sectors of file systems, which end in the same magic.
func foreignMBR(block []byte) bool {
	return isMBR(block) && !HasProtective(block) && !ntfs(block) && !exfat(block) && !fat(block)
}
