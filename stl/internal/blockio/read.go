package blockio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"stld/internal/extent"
	"stld/internal/ondisk"
)

// Read fills p with the blocks of an extent that lies in one unit, which has the given salt.
func (io *IO) Read(p []byte, e extent.Extent, salt uint32) error {
	if int(e.Count+2)*blockSize <= io.small.bytes {
		return io.read(p, e, salt, io.small)
	}
	return io.read(p, e, salt, io.large)
}

// ReadAside is Read for the engine's own work, which takes no buffer from clients.
func (io *IO) ReadAside(p []byte, e extent.Extent, salt uint32) error {
	return io.read(p, e, salt, io.aside)
}

func (io *IO) read(p []byte, e extent.Extent, salt uint32, pool *buffers) error {
	if salt == 0 {
		unit, position := io.units.Of(e.Place)
		return io.readSectors(p, unit, position)
	}
	if last := e.Count - 1; io.held.read(p[int(last)*blockSize:], e.Place+extent.Place(last), salt) {
		e.Count--
	}
	for e.Count > 0 {
		part := e.First(commandBlocks)
		err := io.readPacked(p, part, salt, pool)
		if errors.Is(err, ErrChecksum) { // the fault may have been on the way
			io.edges.clear()
			if err = io.readPacked(p, part, salt, pool); err == nil {
				io.rereads.Add(1)
			} else if errors.Is(err, ErrChecksum) {
				io.checksumErrors.Add(1)
			}
		}
		if err != nil {
			return err
		}
		p, e = p[int(part.Count)*blockSize:], e.Skip(part.Count)
	}
	return nil
}

func (io *IO) readPacked(p []byte, e extent.Extent, salt uint32, pool *buffers) error {
	unit, position := io.units.Of(e.Place)
	from := int64(position) * packedBytes
	first, end := int32(from/blockSize), ondisk.SectorsFor(position+e.Count, true)
	whole := pool.take()
	defer pool.give(whole)
	buf := whole[:int(end-first)*blockSize]

	known, entry := io.edges.take(edge{unit, salt, first}, end-first, io.dataOf(buf))
	if first+known < end {
		if err := io.readSectors(buf[known*blockSize:], unit, first+known); err != nil {
			return err
		}
		io.edges.keep(entry, edge{unit, salt, end - edgeSectors}, io.dataOf(buf[len(buf)-edgeSectors*blockSize:]))
	}
	if io.dryRun {
		return nil
	}
	packed := buf[from%blockSize:]
	for i := range int(e.Count) {
		block, stored := e.Start+extent.Block(i), packed[i*packedBytes:]
		if io.sum(stored, block, e.Place+extent.Place(i), salt) != binary.LittleEndian.Uint32(stored[blockSize:]) { // barrier: the checksum before the data
			return fmt.Errorf("block %d has a %w", block, ErrChecksum)
		}
		copy(p[i*blockSize:], stored[:blockSize])
	}
	return nil
}

// dataOf returns p, or nil if the device keeps no data.
func (io *IO) dataOf(p []byte) []byte {
	if io.dryRun {
		return nil
	}
	return p
}

// ForgetReads makes the next reads go to the device for every sector.
func (io *IO) ForgetReads() { io.edges.clear() }

// edge names a sector. While its unit has the same salt, it never changes.
type edge struct {
	unit   int
	salt   uint32
	sector int32
}

// A block with its checksum lies in edgeSectors.
const maxEdges, edgeSectors = 16, 2

// edges keeps the sectors of the last block of recent reads. A read that goes on from another starts in the second
// of them, or in the first if the client's requests are not whole blocks. Reading it again would cost a turn of the platter.
type edges struct {
	mu   sync.Mutex
	keys [maxEdges]edge
	data [maxEdges][edgeSectors * blockSize]byte
	next int
}

// take copies what is kept of some sectors, from the first on, and counts that. It returns the entry that the reader should use next.
func (c *edges) take(first edge, count int32, to []byte) (sectors int32, entry int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, key := range c.keys {
		if skip := first.sector - key.sector; key.unit == first.unit && key.salt == first.salt && 0 <= skip && skip < edgeSectors {
			copy(to, c.data[i][skip*blockSize:])
			return min(count, edgeSectors-skip), i
		}
	}
	c.next = (c.next + 1) % maxEdges
	return 0, c.next
}

func (c *edges) keep(entry int, key edge, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keys[entry] = key
	copy(c.data[entry][:], data)
}

func (c *edges) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.keys[:])
}
