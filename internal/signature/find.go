// Package signature finds the marks that file systems, RAID and volume managers
// leave on a device, and makes the one that keeps their tools off a volume.
package signature

import (
	"slices"

	"stld/zbd"
)

// Found is one copy of a signature.
type Found struct {
	// Name completes "the device holds": "an ext4 file system".
	Name string
	// OffsetBytes is the start of the block that holds the magic. Zeroing that block erases it.
	OffsetBytes int64
}

// Find returns every copy of every signature on a device, so a name may repeat.
// What contains other things, such as RAID, comes before what it may contain.
//
// It reads under 300 single, aligned blocks, and skips those that fail. It does
// not report the table that Protective writes. A volume stores its clients'
// blocks anywhere, so on one of its devices a find may be a client's data.
func Find(read func(p []byte, offset int64) error, sizeBytes int64) []Found {
	blocks := blockCache{read: read, sizeBytes: sizeBytes, seen: map[int64][]byte{}}
	var found []Found
	for _, k := range kinds(sizeBytes) {
		for _, offset := range k.offsets {
			start := roundDown(offset, zbd.BlockSize)
			block := blocks.at(start)
			if block == nil || !k.matches(block[offset-start:]) {
				continue
			}
			if f := (Found{k.name, start}); !slices.Contains(found, f) {
				found = append(found, f)
			}
		}
	}
	return found
}

// blockCache reads each block once.
type blockCache struct {
	read      func(p []byte, offset int64) error
	sizeBytes int64
	seen      map[int64][]byte
}

// at returns nil for a block that is outside the device or cannot be read.
func (c *blockCache) at(offset int64) []byte {
	block, seen := c.seen[offset]
	if seen || offset < 0 || offset+zbd.BlockSize > c.sizeBytes {
		return block
	}
	block = zbd.Buffer(zbd.BlockSize)
	if err := c.read(block, offset); err != nil {
		block = nil
	}
	c.seen[offset] = block
	return block
}

// roundDown takes a power of two.
func roundDown(n, unit int64) int64 { return n &^ (unit - 1) }
