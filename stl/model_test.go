package stl

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"syscall"

	"stld/internal/crashdisk"
)

// content is a block: the number of the write that made each sector, or 0 for zeros.
type content [blockSize / SectorSize]uint32

func fillSector(sector []byte, offset int64, version uint32) {
	if version == 0 {
		clear(sector)
		return
	}
	binary.LittleEndian.PutUint32(sector, version)
	binary.LittleEndian.PutUint32(sector[4:], uint32(offset/SectorSize))
	for n := 8; n < SectorSize; n *= 2 {
		copy(sector[n:], sector[:n])
	}
}

func stamped(offset, length int64, version uint32) []byte {
	data := make([]byte, length)
	for at := int64(0); at < length; at += SectorSize {
		fillSector(data[at:at+SectorSize], offset+at, version)
	}
	return data
}

// versionOf returns the write that made a sector, and whether it is whole and in its place.
func versionOf(sector []byte, offset int64) (uint32, bool) {
	var want [SectorSize]byte
	version := binary.LittleEndian.Uint32(sector)
	fillSector(want[:], offset, version)
	return version, bytes.Equal(sector[:SectorSize], want[:])
}

// change enters a write in the model before it runs it, since a crash may come between.
func (r *rig) change(offset, length int64, version uint32, run func() error) {
	r.Helper()
	for at := offset; at < offset+length; {
		block := at / blockSize
		c := r.current[block]
		r.allowed[block], r.doubted[block] = append(r.allowed[block], c), c
		for ; at < offset+length && at/blockSize == block; at += SectorSize {
			c[at%blockSize/SectorSize] = version
		}
		r.current[block] = c
	}
	r.must(run())
	clear(r.doubted)
}

func (r *rig) write(offset, length int64) {
	r.Helper()
	r.version++
	r.change(offset, length, r.version, func() error {
		_, err := r.WriteAt(stamped(offset, length, r.version), offset)
		return err
	})
}

func (r *rig) writeBlocks(block, count int64) { r.write(block*blockSize, count*blockSize) }

func (r *rig) trim(offset, length int64) {
	r.Helper()
	r.change(offset, length, 0, func() error { return r.Trim(offset, length) })
}

func (r *rig) flush() {
	r.Helper()
	r.must(r.Flush())
	clear(r.allowed)
}

func (r *rig) drain() {
	r.Helper()
	r.must(r.Drain(context.Background(), func(int, int) {}))
	clear(r.allowed)
}

func (r *rig) step(idle bool) bool {
	r.Helper()
	worked, err := r.Step(idle)
	r.must(err)
	return worked
}

func (r *rig) fill() {
	for at := int64(0); at < r.size; at += 16 * blockSize {
		r.write(at, min(16*blockSize, r.size-at))
	}
	r.drain()
}

// expect reads a range, and holds it against the model.
func (r *rig) expect(offset, length int64) {
	r.Helper()
	if r.blind {
		return
	}
	data := make([]byte, length)
	_, err := r.ReadAt(data, offset)
	if r.mayLose && errors.Is(err, syscall.EIO) {
		for at := offset / blockSize * blockSize; length > blockSize && at < offset+length; at += blockSize {
			r.expect(at, blockSize)
		}
		return
	}
	r.must(err)
	for at := offset; at < offset+length; at += SectorSize {
		want := r.current[at/blockSize][at%blockSize/SectorSize]
		if got, whole := versionOf(data[at-offset:], at); !whole || got != want {
			r.Fatalf("block %d, sector %d: got write %d (whole: %t), want %d", at/blockSize, at%blockSize/SectorSize, got, whole, want)
		}
	}
}

func (r *rig) expectAll() {
	r.Helper()
	r.expect(0, r.size)
	r.must(r.zoned.Refused())
}

// accept reads the volume after a crash. Each block must be a version that
// others allows, or the newest; and it must keep that one from now on.
func (r *rig) accept(others func(block int64) []content) {
	r.Helper()
	data := make([]byte, blockSize)
	for block := range r.size / blockSize {
		_, err := r.ReadAt(data, block*blockSize)
		if r.mayLose && errors.Is(err, syscall.EIO) {
			if len(others(block)) > 0 { // nobody knows which version it has
				r.unknown = append(r.unknown, block)
			}
			continue
		}
		r.must(err)
		var got content
		for i := range got {
			var whole bool
			at := block*blockSize + int64(i)*SectorSize
			if got[i], whole = versionOf(data[at%blockSize:], at); !whole {
				r.Fatalf("block %d holds garbage, or another block's data", block)
			}
		}
		if got != r.current[block] && !slices.Contains(others(block), got) {
			r.Fatalf("block %d is %v; it may only be %v or one of %v", block, got, r.current[block], others(block))
		}
		r.current[block] = got
	}
	clear(r.doubted)
	for _, block := range r.unknown {
		r.writeBlocks(block, 1)
		r.must(r.Flush())
	}
	r.unknown = nil
	r.must(r.zoned.Refused())
}

func (r *rig) acceptCrash() {
	r.Helper()
	r.accept(func(block int64) []content { return r.allowed[block] })
	clear(r.allowed)
}

// span picks a range: mostly small, often in a hot part, sometimes not of whole blocks.
func (r *rig) span() (offset, length int64) {
	blocks := r.size / blockSize
	offset, length = r.random.Int64N(blocks)*blockSize, (1+r.random.Int64N(3))*blockSize
	switch r.random.IntN(10) {
	case 0, 1, 2:
		offset = (offset / blockSize % 24) * 5 * blockSize
	case 3:
		length = (1 + r.random.Int64N(40)) * blockSize
	case 4:
		if r.mayLose { // part of a lost block cannot be written
			break
		}
		offset, length = offset+r.random.Int64N(8)*SectorSize, (1+r.random.Int64N(20))*SectorSize
	}
	return offset, min(length, r.size-offset)
}

// stream goes on with one of the sequential writers, now and then out of order or somewhere new.
func (r *rig) stream() {
	head, band := &r.heads[r.random.IntN(len(r.heads))], int64(r.bandBlocks())*blockSize
	if r.random.IntN(12) == 0 {
		*head = r.random.Int64N(r.size/band)*band + r.random.Int64N(2)*r.random.Int64N(20)*blockSize
	}
	for range 1 + r.random.IntN(4) {
		n := (2 + r.random.Int64N(8)) * blockSize
		if *head+2*n > r.size {
			*head = 0
		}
		first := r.random.Int64N(4) / 3 * n
		r.write(*head+first, n)
		r.write(*head+n-first, n)
		*head += 2 * n
	}
}

// nudge takes a few single steps of the background, and so leaves cleaning or a scrub part of the way
// through a run. Then a client often goes for just the blocks that have been read, or for their whole band.
func (r *rig) nudge() {
	r.Helper()
	var read crashdisk.Command
	hook := r.zoned.Hook
	r.zoned.Hook = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Read {
			read = c
		}
		if hook == nil {
			return nil
		}
		return hook(c)
	}
	idle, busy := r.random.IntN(3) == 0, false
	for range 1 + r.random.IntN(4) {
		for t := range r.tasks(idle, idle) {
			o, err := r.advance(t, nil)
			r.must(err)
			if busy = o.busy; o.worked {
				break
			}
		}
	}
	if r.zoned.Hook = hook; !busy || read.Length == 0 {
		return
	}
	block, found := r.blockAt(read.Offset)
	if !found {
		return
	}
	r.interleaved++
	band := int64(r.bandBlocks())
	switch r.random.IntN(5) {
	case 0:
		r.trim(block*blockSize, blockSize)
	case 1:
		r.trim(block/band*band*blockSize, band*blockSize)
		r.flush()
	case 2:
		r.flush()
	default:
		r.writeBlocks(block, 1)
		r.must(r.update(r.destager.All))
	}
}

// blockAt returns the block whose data starts in a sector of the zoned device, going by what the sectors of a write say.
func (r *rig) blockAt(offset int64) (block int64, found bool) {
	sector := r.zoned.Peek(offset / blockSize)
	for at := 0; sector != nil && at+16 <= blockSize; at += 4 {
		pair := sector[at : at+8]
		if version := binary.LittleEndian.Uint32(pair); version > 0 && version <= r.version && bytes.Equal(pair, sector[at+8:at+16]) {
			block = int64(binary.LittleEndian.Uint32(pair[4:])) * SectorSize / blockSize
			if block < r.size/blockSize && r.current[block][0] == version {
				return block, true
			}
		}
	}
	return 0, false
}

// act does one random thing that a client or the background might.
func (r *rig) act() {
	r.Helper()
	switch n := r.random.IntN(200); {
	case n < 80:
		r.write(r.span())
	case n < 90: // FUA
		r.write(r.span())
		r.flush()
	case n < 104:
		r.stream()
	case n < 114:
		r.trim(r.span())
	case n < 116:
		band := int64(r.bandBlocks()) * blockSize
		from := r.random.Int64N(r.size/band) * band
		r.trim(from, min(r.size-from, (1+r.random.Int64N(3)*r.random.Int64N(4))*band))
	case n < 126:
		r.flush()
	case n < 156:
		r.expect(r.span())
	case n < 166:
		r.step(false)
	case n < 186:
		r.nudge()
	case n < 194:
		r.step(true)
	case n < 198:
		r.must(r.Checkpoint())
	case n < 199:
		r.must(r.StartScrub(r.Stats().Checksums && r.random.IntN(2) == 0))
	case r.random.IntN(4) == 0:
		r.drain()
	}
}
