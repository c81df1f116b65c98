package ondisk

import (
	"bytes"
	"errors"

	"stld/metadata"
)

const (
	headerBytes = 112 + len(historySpans)*(8+bandSetBytes)
	writeBytes  = 12

	flagSealed   = 1 << 0 // the volume was closed with nothing left to write
	flagSnapshot = 1 << 1 // a part of a snapshot
	flagLastPart = 1 << 2
	flagFormat2  = 1 << 3
	flagRepair   = 1 << 4 // a snapshot that follows no record
)

var (
	recordMagic = [8]byte{'S', 'T', 'L', 'D', 'R', 'E', 'C', 'D'}
	errRecord   = errors.New("not a whole record of this volume")
)

// Write is a client's write that a record carries, because its place in the
// cache or in a zone is not yet durable. Writes are numbered in order of arrival.
type Write struct {
	Start metadata.Block
	Data  []byte
}

// header starts a record of the journal, or a part of a snapshot. A snapshot
// repeats the header of the record whose state it holds.
type header struct {
	Sum    uint32
	Blocks uint32
	Seq    uint64
	// Prev is the sum of the record before; in a snapshot, of the record itself.
	Prev  uint32
	Flags uint32
	// Run is random. In a record it names the processes that shared one staging
	// buffer; in a snapshot, the attempt to write it.
	Run         uint64
	Settled     uint64 // writes below this number need no carrying
	FirstWrite  uint64
	Stamp       uint64 // the least that the label must hold
	SnapshotSeq uint64 // of the newest snapshot
	OpsBytes    uint32
	Writes      uint32
	// Part numbers the parts of a snapshot. In a record of format 2 it is the digest of the map.
	Part    uint64
	History [len(historySpans)]touched
}

type record struct {
	header
	ops    Ops
	writes []Write
}

// mark names the record whose state h describes.
func (h *header) mark() metadata.Mark {
	if h.Flags&flagSnapshot != 0 {
		return metadata.Mark{Seq: h.Seq, Sum: h.Prev}
	}
	return metadata.Mark{Seq: h.Seq, Sum: h.Sum}
}

// cursor walks a header's bytes, so that one list of fields both writes and reads them.
type cursor struct {
	rest  []byte
	store bool
}

func (c *cursor) u32(n *uint32) {
	if c.store {
		order.PutUint32(c.rest, *n)
	} else {
		*n = order.Uint32(c.rest)
	}
	c.rest = c.rest[4:]
}

func (c *cursor) u64(n *uint64) {
	if c.store {
		order.PutUint64(c.rest, *n)
	} else {
		*n = order.Uint64(c.rest)
	}
	c.rest = c.rest[8:]
}

func (c *cursor) bytes(p []byte) {
	if c.store {
		copy(c.rest, p)
	} else {
		copy(p, c.rest)
	}
	c.rest = c.rest[len(p):]
}

func (h *header) walk(c cursor, volume *ID, key *uint64) {
	c.rest = c.rest[len(recordMagic):]
	c.u32(&h.Sum)
	c.u32(&h.Blocks)
	c.bytes(volume[:])
	c.u64(key)
	c.u64(&h.Seq)
	c.u32(&h.Prev)
	c.u32(&h.Flags)
	for _, n := range [...]*uint64{&h.Run, &h.Settled, &h.FirstWrite, &h.Stamp, &h.SnapshotSeq} {
		c.u64(n)
	}
	c.u32(&h.OpsBytes)
	c.u32(&h.Writes)
	c.u64(&h.Part)
	for i := range h.History {
		c.u64(&h.History[i].Since)
		c.bytes(h.History[i].Bands[:])
	}
}

// encode lays r out in buf and completes its header. With dryRun set, the data is left out.
func (r *record) encode(buf []byte, s *superblock, dryRun bool) []byte {
	r.OpsBytes, r.Writes = uint32(len(r.ops)), uint32(len(r.writes))
	out := append(buf[:headerBytes], r.ops...)
	for _, w := range r.writes {
		out = order.AppendUint32(order.AppendUint64(out, uint64(w.Start)), uint32(len(w.Data)/blockSize))
	}
	summed := blocksFor(len(out)) * blockSize
	clear(buf[len(out):summed])
	end := summed
	for _, w := range r.writes {
		if !dryRun {
			summed += copy(buf[end:], w.Data)
		}
		end += len(w.Data)
	}
	r.Blocks = uint32(end / blockSize)
	copy(buf, recordMagic[:])
	r.walk(cursor{rest: buf, store: true}, &s.Volume, &s.Key)
	r.Sum = checksum(buf[:summed])
	order.PutUint32(buf[8:], r.Sum)
	return buf[:end]
}

// decodeHeader reads the first block of what may be a record.
func (r *record) decodeHeader(block []byte, s *superblock) error {
	if len(block) < blockSize || !bytes.HasPrefix(block, recordMagic[:]) {
		return errRecord
	}
	var volume ID
	var key uint64
	r.walk(cursor{rest: block}, &volume, &key)
	if volume != s.Volume || key != s.Key || r.Blocks == 0 || r.Blocks > uint32(s.OpsBlocks+s.DataBlocks) ||
		r.OpsBytes > uint32(s.opsBytes()) || r.Writes > uint32(s.DataBlocks) {
		return errRecord
	}
	return nil
}

// decodeBody follows decodeHeader. The record then points into data.
func (r *record) decodeBody(data []byte, s *superblock) error {
	table := headerBytes + int(r.OpsBytes)
	at := blocksFor(table+int(r.Writes)*writeBytes) * blockSize
	if len(data) != int(r.Blocks)*blockSize || at > len(data) || checksum(data) != r.Sum {
		return errRecord
	}
	r.ops, r.writes = data[headerBytes:table], r.writes[:0]
	band := uint64(s.BandBlocks)
	for range r.Writes {
		start, count := order.Uint64(data[table:]), uint64(order.Uint32(data[table+8:]))
		if count == 0 || count > uint64(min(len(data)-at, int(s.DataBlocks)*blockSize)/blockSize) ||
			start/band >= uint64(s.Bands) || start%band+count > band {
			return errRecord
		}
		r.writes = append(r.writes, Write{metadata.Block(start), data[at : at+int(count)*blockSize]})
		table, at = table+writeBytes, at+int(count)*blockSize
	}
	if at != len(data) {
		return errRecord
	}
	return nil
}
