package staging

import (
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/stl/internal/mapped"
)

// handoverMagic changes when the memory's layout does, other than by growing at its end.
const handoverMagic = 0x3130_4547_4154_5353

// handover heads the buffer's memory. If that is a mapped file, the next process
// finds it as the last instruction of this one left it. Each atomic store
// therefore comes after the bytes that it makes valid.
type handover struct {
	magic    atomic.Uint64 // set only while the memory is the whole truth
	head     atomic.Uint64
	tail     atomic.Uint64
	opsBytes atomic.Uint64
	seq      atomic.Uint64 // the journal has reached at least this record
	// run is in every record of the processes that have shared this memory. If the
	// last record has another, somebody else has had the volume since.
	run    uint64
	volume ondisk.ID
	boot   [36]byte
}

// Open maps a buffer, in the file at path unless that is "". Call TakeOver or Reset next.
func Open(layout *ondisk.Layout, path string, extraBytes int) (b *Buffer, err error) {
	b = &Buffer{
		bandBlocks: extent.Block(layout.BandBlocks),
		ringBlocks: int32(min(maxBlocks, 4*layout.CarryBlocks)),
		longest:    int32(min(maxWriteBlocks, layout.DataBlocks)),
		newest:     metadata.NewExtents(metadata.Block(layout.BandBlocks)),
	}
	const writesAt, opsAt = blockSize, blockSize + int(unsafe.Sizeof(*b.writes))
	const align = 64 << 10 // the largest page
	dataAt := (opsAt + layout.OpsBytes + align - 1) / align * align
	extraAt := dataAt + int(b.ringBlocks)*blockSize
	size := extraAt + extraBytes
	if path == "" {
		b.mem, err = mapped.Huge(size)
	} else if b.mem, err = mapped.File(path, size); err != nil {
		err = fmt.Errorf("making the staging buffer of %d MiB in %s: %w. Make room there, or set server.runtime_dir", size>>20, path, err)
	}
	if err != nil {
		return nil, err
	}
	b.handover = (*handover)(unsafe.Pointer(&b.mem[0]))
	b.writes = (*[MaxWrites]write)(unsafe.Pointer(&b.mem[writesAt]))
	b.ops, b.data, b.Extra = b.mem[opsAt:opsAt:opsAt+layout.OpsBytes], b.mem[dataAt:extraAt], b.mem[extraAt:]
	return b, nil
}

// bootID tells a file that has outlived a reboot, and with it the drive's cache.
func bootID() (id [36]byte) {
	text, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, nothing is taken over
	copy(id[:], text)
	return id
}

// TakeOver adopts the memory if it holds all that the last process left out of the journal, and reports whether it does.
// The last record may hold the changes already. Making them again is harmless.
func (b *Buffer) TakeOver(state *ondisk.State) bool {
	head, tail := b.Head(), b.Tail()
	if b.magic.Load() != handoverMagic || b.volume != state.Volume || b.run != state.Run || b.seq.Load() > state.Mark.Seq ||
		b.boot != bootID() || b.boot[0] == 0 || b.opsBytes.Load() > uint64(cap(b.ops)) ||
		tail < state.Settled || head < state.Settled+uint64(len(state.Carried)) || head-tail > MaxWrites {
		return false
	}
	for n := tail; n < head; n++ {
		w := b.write(n)
		if state.Map.Check(w.blocks()) != nil || w.count > b.longest ||
			int32(b.place(w.position))+w.count > b.ringBlocks || n > tail && w.position != b.endOf(n) {
			return false
		}
	}
	if b.BlocksBetween(tail, head) > int(b.ringBlocks) {
		return false
	}
	b.ops = b.ops[:b.opsBytes.Load()]
	for n := tail; n < head; n++ {
		b.note(b.write(n))
		b.tailPosition = b.write(tail).position
	}
	return true
}

// Reset starts the memory anew for a run, with the writes that the journal carries.
func (b *Buffer) Reset(state *ondisk.State, run uint64) {
	b.Disown()
	b.run, b.volume, b.boot = run, state.Volume, [36]byte{}
	b.SetOps(b.ops[:0])
	clear(b.Extra)
	b.head.Store(state.Settled)
	b.tail.Store(state.Settled)
	b.headPosition, b.tailPosition = 0, 0
	b.newest.Clear()
	for _, carried := range state.Carried {
		b.Add(carried.Start, carried.Data)
	}
}

// Run names the processes that have shared the memory.
func (b *Buffer) Run() uint64 { return b.run }

// Own declares the memory whole, once the journal has a record of this run.
func (b *Buffer) Own(mark metadata.Mark) {
	b.boot = bootID()
	b.Recorded(mark)
	b.magic.Store(handoverMagic)
}

// Recorded notes the journal's last record.
func (b *Buffer) Recorded(mark metadata.Mark) { b.seq.Store(mark.Seq) }

// Disown keeps the next process from taking over.
func (b *Buffer) Disown() { b.magic.Store(0) }

// Close gives back the memory. A file stays as it is.
func (b *Buffer) Close() error { return mapped.Unmap(b.mem) }
