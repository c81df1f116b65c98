// Package ondisk owns a volume's format on disk, which docs/format.md
// describes: it formats, writes the journal and the snapshots, finds the map
// again at start, and checks a volume.
package ondisk

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"

	"stld/internal/signature"
	"stld/zbd"
)

// Version is the newest format.
const Version = 2

const blockSize = zbd.BlockSize

// The classes of error for a disk that cannot be served.
var (
	ErrUnformatted = errors.New("holds no stld volume")
	ErrNewer       = errors.New("has a newer format")
	ErrCorrupt     = errors.New("is damaged")
	ErrCacheDevice = errors.New("cache device")
	// ErrFlush says that a drive may have dropped writes that were not yet flushed.
	ErrFlush = errors.New("a flush")
)

var (
	superMagic = [8]byte{'S', 'T', 'L', 'D', 'S', 'U', 'P', 'R'}
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	order      = binary.LittleEndian

	errMagic    = errors.New("wrong magic")
	errChecksum = errors.New("wrong checksum")
)

// ID is the random identity of a volume or of its cache device.
type ID [16]byte

func (id ID) String() string {
	text := hex.EncodeToString(id[:])
	return text[:8] + "-" + text[8:12] + "-" + text[12:16] + "-" + text[16:20] + "-" + text[20:]
}

// The roles of a block in the superblock's format.
const (
	roleSuperblock = iota
	roleLabel      // ties the other device to the one that holds the superblocks
)

// superblock is stored as it is declared. Apart from a migration, only Generation
// and the cache device's fields ever change, and in a label, Stamp.
type superblock struct {
	Magic   [8]byte
	Sum     uint32
	Version uint32
	Volume  ID
	// Key is in every record and is never shown, so that no client's data can pass for one.
	Key        uint64
	Generation uint64
	Role       uint32
	OnCache    uint32 // 1: superblocks, snapshots and journal are on the cache device
	ZoneBytes  int64
	Zones      int32
	Bands      int32
	BandBlocks int32

	SnapshotBlocks int32 // each of two
	JournalBlocks  int32 // each of two halves
	OpsBlocks      int32 // a record's header, changes and list of writes
	DataBlocks     int32 // the data in one record
	CarryBlocks    int32 // the data of all writes that only the journal holds

	ConventionalBlocks int64
	CacheID            ID
	CacheBlocks        int64
	Stamp              uint64

	// The rest is zeros in format 1.
	Checksums    uint32 // 1: data is written with checksums
	Overflow     int32
	_            [368]byte // ends in the protective partition table
	Conventional [maxZoneRuns]zoneRun
}

// checksum covers a structure that starts with a magic and its own sum.
func checksum(data []byte) uint32 {
	return crc32.Update(crc32.Checksum(data[:8], castagnoli), castagnoli, data[12:])
}

// encode makes a block for a device of some size.
func (s superblock) encode(block []byte, deviceBytes int64) {
	s.Magic = superMagic
	clear(block)
	_, _ = binary.Encode(block, order, s) // cannot fail: it has a fixed size, below a block's
	signature.Protective(block, deviceBytes, s.Volume)
	order.PutUint32(block[8:], checksum(block))
}

func decodeSuperblock(block []byte) (s superblock, err error) {
	switch {
	case len(block) != blockSize || !bytes.HasPrefix(block, superMagic[:]):
		return s, errMagic
	case order.Uint32(block[8:]) != checksum(block):
		return s, errChecksum
	case order.Uint32(block[12:]) > Version:
		return s, fmt.Errorf("%w (%d; this stld reads up to %d). Upgrade stld", ErrNewer, order.Uint32(block[12:]), Version)
	}
	if _, err = binary.Decode(block, order, &s); err != nil {
		return s, err
	}
	return s, s.validate()
}

// VolumeOf returns the volume that a device belongs to, from its first block.
func VolumeOf(block []byte) (ID, error) {
	s, err := decodeSuperblock(block)
	return s.Volume, err
}

// validate bounds every field that decides an allocation or an address.
func (s *superblock) validate() error {
	within := func(n, low, high int32) bool { return low <= n && n <= high }
	sound := s.Version >= 1 && s.OnCache <= 1 && s.Checksums <= 1 && s.Zones <= maxZones &&
		s.ZoneBytes > 0 && s.ZoneBytes <= maxZoneBytes && s.ZoneBytes%blockSize == 0 &&
		within(s.Bands, 1, s.Zones) && within(s.BandBlocks, 1, int32(s.ZoneBytes/blockSize)) &&
		within(s.OpsBlocks, minOpsBlocks, maxOpsBlocks) && within(s.DataBlocks, 1, maxDataBlocks) &&
		within(s.CarryBlocks, s.DataBlocks, maxCarryBlocks) &&
		within(s.JournalBlocks, 3*s.OpsBlocks+s.DataBlocks, maxJournalBlocks) && s.SnapshotBlocks > 0 &&
		s.ConventionalBlocks >= 0 && s.ConventionalBlocks <= s.ZoneBytes/blockSize*int64(s.Zones) &&
		s.CacheBlocks >= 0 && s.CacheBlocks <= maxTierBlocks &&
		s.homeBlocks() > s.metadataBlocks() && s.opsBytes() >= 2*homeOpBytes && s.maxExtents() > 0 &&
		within(s.Overflow, 0, int32(s.overflowRoom()))
	for _, run := range s.Conventional {
		sound = sound && within(run.First, 0, s.Zones) && within(run.Count, 0, s.Zones)
	}
	if !sound {
		return errors.New("impossible layout")
	}
	return nil
}
