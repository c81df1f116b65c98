package signature

import (
	"bytes"
	"encoding/binary"
	"slices"

	"stld/internal/units"
)

const (
	kib = int64(units.KiB)
	mib = int64(units.MiB)
	gib = int64(units.GiB)

	mdMagic        = "\xfc\x4e\x2b\xa9"
	mdMagicSwapped = "\xa9\x2b\x4e\xfc" // version 0.90 is in its host's byte order
	bcacheMagic    = "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81"
	bcachefsMagic  = "\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef"
	zfsLabelBytes  = 256 * kib
)

// kind is a structure that may start at each of some offsets.
type kind struct {
	name    string
	matches matcher
	offsets []int64
}

// A matcher gets the bytes from a structure's start to the end of its block.
type matcher func(data []byte) bool

// kinds lists the signatures that a device of the given size may hold.
func kinds(size int64) []kind {
	return []kind{
		{"an md RAID member", magic(0, mdMagic), at(0, 4*kib, roundDown(size-8*kib, 4*kib))},           // 1.1, 1.2, 1.0
		{"an md RAID member", magic(0, mdMagic, mdMagicSwapped), at(roundDown(size, 64*kib) - 64*kib)}, // 0.90
		{"a DDF RAID member", magic(0, "\xde\x11\xde\x11", "\x11\xde\x11\xde"), at(size-512, size-257*512, size-4*kib)},
		{"an Intel RAID member", magic(0, "Intel Raid ISM Cfg Sig. "), at(size-2*512, size-2*4*kib)},
		{"a LUKS volume", magic(0, "LUKS\xba\xbe"), at(0)},
		{"a LUKS volume", magic(0, "SKUL\xba\xbe"), doubling(16*kib, 4*mib)},
		{"an LVM volume", magic(0, "LABELONE"), at(0, 512, 1024, 1536)},
		{"a bcache device", magic(24, bcacheMagic), at(4 * kib)},
		{"a dm-zoned volume", magic(0, "DBZD"), at(0)},
		{"a Ceph BlueStore device", magic(0, "bluestore block device"), at(0, gib, 10*gib, 100*gib, 1000*gib)},
		{"a ZFS pool member", magic(20, "\x00\x00\x00\x07version"), inZFSLabels(size, 16*kib, 17*kib)},
		{"a ZFS pool member", magic(0, "\x0c\xb1\xba\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x00\xba\xb1\x0c"), inZFSLabels(size, 128*kib, zfsLabelBytes)},

		{"an ext2 file system", ext(2), at(kib)},
		{"an ext3 file system", ext(3), at(kib)},
		{"an ext4 file system", ext(4), at(kib)},
		{"an XFS file system", magic(0, "XFSB"), at(0)},
		{"a btrfs file system", btrfs(64 * kib), at(64 * kib)},
		{"a btrfs file system", btrfs(64 * mib), at(64 * mib)},
		{"a btrfs file system", btrfs(256 * gib), at(256 * gib)},
		{"a btrfs file system", zonedBtrfs, btrfsLogZones()},
		{"an F2FS file system", magic(0, "\x10\x20\xf5\xf2"), at(kib, 5*kib)},
		{"a bcachefs file system", magic(24, bcachefsMagic), bcachefsSuperblocks(size)},
		{"a bcachefs file system", magic(0, bcachefsMagic), at(7 * 512)}, // the list of superblocks
		{"a zonefs file system", magic(0, "SFOZ"), at(0)},
		{"swap space", magic(4*1024-10, "SWAPSPACE2", "SWAP-SPACE", "S1SUSPEND", "S2SUSPEND", "ULSUSPEND", "LINHIB0001"), at(0, 4*kib, 12*kib, 28*kib, 60*kib)}, // ends a page of 4 to 64 KiB
		{"an NTFS file system", ntfs, at(0, size-512, size-4*kib)},
		{"an exFAT file system", exfat, at(0, 12*512, 12*4*kib)},
		{"a FAT file system", fat, at(0)},

		{"a GPT partition table", magic(0, "EFI PART"), at(512, 4*kib, size-512, size-4*kib)},
		{"an MBR partition table", foreignMBR, at(0)},
	}
}

func at(offsets ...int64) []int64 { return offsets }

func doubling(first, last int64) (values []int64) {
	for n := first; n <= last; n *= 2 {
		values = append(values, n)
	}
	return values
}

// magic matches any of texts, at an offset within the structure.
func magic(offset int, texts ...string) matcher {
	return func(data []byte) bool {
		return offset < len(data) && slices.ContainsFunc(texts, func(text string) bool { return bytes.HasPrefix(data[offset:], []byte(text)) })
	}
}

func ntfs(data []byte) bool  { return magic(3, "NTFS    ")(data) }
func exfat(data []byte) bool { return magic(3, "EXFAT   ")(data) }

func fat(data []byte) bool {
	return magic(0x36, "FAT12   ", "FAT16   ", "FAT     ", "MSDOS")(data) || magic(0x52, "FAT32   ", "MSWIN")(data)
}

// ext tells the generations apart by their features. The magic is only two bytes, so it checks the block size too.
func ext(generation int) matcher {
	const (
		maxLogBlockKiB = 6
		hasJournal     = 0x4
		ext3Incompat   = 0x2 | 0x4 | 0x10 // filetype, needs_recovery, meta_bg
		ext3ReadOnly   = 0x1 | 0x2 | 0x4  // sparse_super, large_file, btree_dir
	)
	return func(data []byte) bool {
		field := func(offset int) uint32 { return binary.LittleEndian.Uint32(data[offset:]) }
		switch {
		case !magic(0x38, "\x53\xef")(data) || field(0x18) > maxLogBlockKiB:
			return false
		case field(0x60)&^ext3Incompat != 0 || field(0x64)&^ext3ReadOnly != 0:
			return generation == 4
		case field(0x5c)&hasJournal != 0:
			return generation == 3
		}
		return generation == 2
	}
}

func btrfsMagic(data []byte) bool { return magic(0x40, "_BHRfS_M")(data) }

// btrfs matches a superblock that gives offset as its own place.
func btrfs(offset int64) matcher {
	return func(data []byte) bool {
		return btrfsMagic(data) && int64(binary.LittleEndian.Uint64(data[0x30:])) == offset
	}
}

func zonedBtrfs(data []byte) bool {
	const incompatZoned = 1 << 12
	return btrfsMagic(data) && binary.LittleEndian.Uint64(data[0xbc:])&incompatZoned != 0
}

// btrfsLogZones are the starts of the three pairs of zones to which zoned btrfs
// appends its superblocks, for every zone size. Either of a pair may be empty.
func btrfsLogZones() (offsets []int64) {
	for _, first := range at(0, 512*gib, 4096*gib) {
		offsets = append(offsets, first)
		for _, zoneBytes := range doubling(4*mib, 8*gib) {
			offsets = append(offsets, first+zoneBytes)
		}
	}
	return offsets
}

// bcachefsSuperblocks ends with the last copy, which starts a bucket of any size.
func bcachefsSuperblocks(size int64) []int64 {
	offsets := at(4*kib, mib+4*kib, 2*mib)
	for _, bucketBytes := range doubling(4*kib, 16*mib) {
		offsets = append(offsets, roundDown(size-mib, bucketBytes))
	}
	return offsets
}

// inZFSLabels is each KiB of a range, in each of the four labels. A label has
// its settings at 16 KiB, and a ring of uberblocks in its second half.
func inZFSLabels(size, from, to int64) (offsets []int64) {
	end := roundDown(size, zfsLabelBytes)
	for _, label := range at(0, zfsLabelBytes, end-2*zfsLabelBytes, end-zfsLabelBytes) {
		for offset := from; offset < to; offset += kib {
			offsets = append(offsets, label+offset)
		}
	}
	return offsets
}
