// Package staging holds all that has been answered and is not yet on the device:
// a ring of writes, and the changes to the map that no record holds. Like a
// drive's write cache, it is volatile until a flush. Its memory can be a file
// that the next process takes over.
package staging

import (
	"cmp"
	"slices"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/stl/internal/mapped"
	"stld/zbd"
)

const (
	blockSize = zbd.BlockSize

	maxBlocks = 4096 // 16 MiB
	// MaxWrites bounds the writes in the ring.
	MaxWrites = 2048
	// maxWriteBlocks is the longest staged write. A longer request becomes several.
	maxWriteBlocks = 256
)

// write lies inside one band, and its data does not wrap round the ring.
type write struct {
	start    extent.Block
	position uint64 // in the ring, counting every lap
	count    int32
}

func (w *write) blocks() extent.Extent {
	return extent.Extent{Start: w.start, Count: w.count, Place: extent.None}
}

// Buffer numbers writes in order of arrival. Those from Tail to Head are in the ring.
//
// The caller locks: Add and Retire exclude each other, Find and Held. The one
// goroutine that calls Retire may read the writes and their data without the lock.
type Buffer struct {
	// DryRun leaves the data out. It is for a device that keeps none.
	DryRun bool
	// Extra is memory for others that is taken over with the rest. It starts as zeros.
	Extra []byte

	*handover
	writes *[MaxWrites]write
	ops    ondisk.Ops
	data   []byte
	mem    []byte

	bandBlocks                 extent.Block
	ringBlocks, longest        int32
	headPosition, tailPosition uint64
	// newest maps each staged block to the ring's block that has its latest data.
	newest *metadata.Extents
}

// Head is the number of the next write.
func (b *Buffer) Head() uint64 { return b.head.Load() }

// Tail is the number of the oldest write in the ring.
func (b *Buffer) Tail() uint64 { return b.tail.Load() }

// Capacity is the ring's length in blocks.
func (b *Buffer) Capacity() int { return int(b.ringBlocks) }

func (b *Buffer) write(number uint64) *write { return &b.writes[number%MaxWrites] }

// Write returns the blocks of a write in the ring.
func (b *Buffer) Write(number uint64) extent.Extent { return b.write(number).blocks() }

func (b *Buffer) place(position uint64) metadata.Place {
	return metadata.Place(position % uint64(b.ringBlocks))
}

func (b *Buffer) dataAt(place metadata.Place, count int32) []byte {
	return b.data[int(place)*blockSize:][:int(count)*blockSize]
}

// Held returns how many writes and blocks are in the ring.
func (b *Buffer) Held() (writes, blocks int) {
	return int(b.Head() - b.Tail()), b.HeldBlocks()
}

// HeldBlocks counts the blocks in the ring. It may be called after Close.
func (b *Buffer) HeldBlocks() int { return int(b.headPosition - b.tailPosition) }

// BlocksBetween counts the blocks of the writes numbered [from, to), which are in the ring.
func (b *Buffer) BlocksBetween(from, to uint64) int {
	if from >= to {
		return 0
	}
	return int(b.endOf(to) - b.write(from).position)
}

// Fit returns how many of count blocks at start the next write may have.
func (b *Buffer) Fit(start extent.Block, count int) int32 {
	inBand := int32(min(extent.Block(count), b.bandBlocks-start%b.bandBlocks))
	return min(inBand, b.longest, b.ringBlocks-int32(b.place(b.headPosition)))
}

// Add stages a write whose length Fit has allowed. The ring must have room.
func (b *Buffer) Add(start extent.Block, data []byte) {
	w := b.write(b.Head())
	*w = write{start, b.headPosition, int32(len(data) / blockSize)}
	if !b.DryRun {
		copy(b.dataAt(b.place(w.position), w.count), data)
	}
	b.head.Add(1) // from here on it outlives the process
	b.note(w)
}

func (b *Buffer) note(w *write) {
	b.headPosition = w.position + uint64(w.count)
	b.newest.Set(metadata.Extent{Start: w.start, Count: w.count, Place: b.place(w.position)}, nil)
}

// Find returns the length of the first run of a range, and its latest data, or nil if it is not staged.
func (b *Buffer) Find(from, to extent.Block) (count int32, data []byte) {
	e := b.newest.At(from, to)
	if e.Place == metadata.AtHome {
		return e.Count, nil
	}
	return e.Count, b.dataAt(e.Place, e.Count)
}

// Overlaps reports whether any block of a range is staged.
func (b *Buffer) Overlaps(from, to extent.Block) bool {
	for range b.newest.Range(from, to) {
		return true
	}
	return false
}

// Blocks is the set of staged blocks. The caller must not change it.
func (b *Buffer) Blocks() *metadata.Extents { return b.newest }

// Sorted fills runs with the blocks of the writes below upto, in order and joined within each band.
func (b *Buffer) Sorted(runs []extent.Extent, upto uint64) []extent.Extent {
	runs = runs[:0]
	for n := b.Tail(); n < upto; n++ {
		runs = append(runs, b.Write(n))
	}
	slices.SortFunc(runs, func(x, y extent.Extent) int { return cmp.Compare(x.Start, y.Start) })
	joined := runs[:min(1, len(runs))]
	for _, run := range runs[len(joined):] {
		if last := &joined[len(joined)-1]; run.Start <= last.End() && run.Start/b.bandBlocks == last.Start/b.bandBlocks {
			last.Count = int32(max(last.End(), run.End()) - last.Start)
		} else {
			joined = append(joined, run)
		}
	}
	return joined
}

// endOf is the position after the write before number.
func (b *Buffer) endOf(number uint64) uint64 {
	w := b.write(number - 1)
	return w.position + uint64(w.count)
}

// Retire frees the ring below a write, once the map has all that is there. Runs is what Sorted gave.
func (b *Buffer) Retire(upto uint64, runs []extent.Extent) {
	end := b.endOf(upto)
	if upto == b.Head() { // a light load then keeps to the ring's start
		b.newest.Clear()
		b.headPosition, end = 0, 0
	} else {
		for _, run := range runs {
			b.unstage(run.Start, run.End(), end)
		}
	}
	b.tailPosition = end
	b.tail.Store(upto)
}

// unstage forgets the blocks of a range, except those that were written at position before or later.
func (b *Buffer) unstage(from, to extent.Block, before uint64) {
	tail, ring := int64(b.place(b.tailPosition)), int64(b.ringBlocks)
	for from < to {
		e := b.newest.At(from, to)
		if e.Place != metadata.AtHome {
			age := (int64(e.Place) - tail + ring) % ring
			e.Count = int32(min(int64(e.Count), ring-age)) // a full ring's newest block touches its oldest
			if old := min(int64(before-b.tailPosition)-age, int64(e.Count)); old > 0 {
				b.newest.Set(metadata.Extent{Start: e.Start, Count: int32(old), Place: metadata.AtHome}, nil)
			}
		}
		from = e.End()
	}
}

// Carry appends the writes numbered [from, to) as the journal takes them.
func (b *Buffer) Carry(list []ondisk.Write, from, to uint64) []ondisk.Write {
	for n := from; n < to; n++ {
		w := b.write(n)
		list = append(list, ondisk.Write{Start: w.start, Data: b.dataAt(b.place(w.position), w.count)})
	}
	return list
}

// Discard gives back the ring's memory, if it is empty.
func (b *Buffer) Discard() {
	if b.Head() == b.Tail() {
		mapped.Discard(b.data)
	}
}

// Ops is the changes to the map that no record holds. Appending to it uses the buffer's memory, up to its capacity.
func (b *Buffer) Ops() ondisk.Ops { return b.ops }

// SetOps takes what was appended to Ops, or Ops cut to nothing. Its data must have been sent to the device.
func (b *Buffer) SetOps(ops ondisk.Ops) {
	b.ops = ops
	b.opsBytes.Store(uint64(len(ops)))
}
