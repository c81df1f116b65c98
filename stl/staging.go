package stl

import (
	"stld/metadata"
	"stld/recovery"
)

const (
	maxStagingBlocks = 4096 // 16 MiB
	maxStagedWrites  = 2048
	// maxWriteBlocks is the longest staged write. A longer request becomes several.
	maxWriteBlocks = 256
)

// stagedWrite is one write, inside one band. Its data does not wrap round the ring.
type stagedWrite struct {
	start    metadata.Block
	position uint64 // in the ring, counting every lap
	count    int32
}

func (w *stagedWrite) end() metadata.Block { return w.start + metadata.Block(w.count) }

// staging holds all that has been answered and is not yet on the device: a ring
// of writes, and the changes to the map that no record holds. Like a drive's
// write cache, it is volatile until a flush.
//
// Writes are numbered in order of arrival. Those from tail to head are in the
// ring. Writers move head under Volume.mu; the turn moves tail under it too, so
// it may read the ring's writes without.
type staging struct {
	*handover
	writes *[maxStagedWrites]stagedWrite
	ops    recovery.Ops
	data   []byte
	mem    []byte

	ringBlocks, longest        int32
	headPosition, tailPosition uint64
	// newest maps each staged block to the ring's block that has its latest data.
	newest *metadata.Extents
}

func (s *staging) write(number uint64) *stagedWrite { return &s.writes[number%maxStagedWrites] }

func (s *staging) place(position uint64) metadata.Place {
	return metadata.Place(position % uint64(s.ringBlocks))
}

func (s *staging) dataOf(w *stagedWrite) []byte {
	return blocksOf(s.data, int32(s.place(w.position)), w.count)
}

// held returns how many writes and blocks are in the ring.
func (s *staging) held() (writes, blocks int) {
	return int(s.head.Load() - s.tail.Load()), int(s.headPosition - s.tailPosition)
}

// blocksBetween counts the blocks of the writes numbered [from, to), which are in the ring.
func (s *staging) blocksBetween(from, to uint64) int {
	if from >= to {
		return 0
	}
	last := s.write(to - 1)
	return int(last.position-s.write(from).position) + int(last.count)
}

// fit returns how many of count blocks the next write may have.
func (s *staging) fit(count int32) int32 {
	return min(count, s.longest, s.ringBlocks-int32(s.place(s.headPosition)))
}

// next returns the next write, for the caller to fill with data and push.
func (s *staging) next(start metadata.Block, count int32) *stagedWrite {
	w := s.write(s.head.Load())
	*w = stagedWrite{start, s.headPosition, count}
	return w
}

func (s *staging) push(w *stagedWrite) {
	s.head.Add(1) // from here on it outlives the process
	s.note(w)
}

func (s *staging) note(w *stagedWrite) {
	s.headPosition = w.position + uint64(w.count)
	s.newest.Set(metadata.Extent{Start: w.start, Count: w.count, Place: s.place(w.position)}, nil)
}

// index derives the rest from the writes that are in the ring at the start.
func (s *staging) index() {
	s.headPosition, s.tailPosition = 0, 0
	for n := s.tail.Load(); n < s.head.Load(); n++ {
		s.note(s.write(n))
		s.tailPosition = s.write(s.tail.Load()).position
	}
}

// unstage sends reads of a range on to the map, except for blocks that were written at position before or later.
func (s *staging) unstage(from, to metadata.Block, before uint64) {
	tail, ring := int64(s.place(s.tailPosition)), int64(s.ringBlocks)
	for from < to {
		e := s.newest.At(from, to)
		if e.Place != metadata.AtHome {
			age := (int64(e.Place) - tail + ring) % ring
			e.Count = int32(min(int64(e.Count), ring-age)) // a full ring's newest block touches its oldest
			if old := min(int64(before-s.tailPosition)-age, int64(e.Count)); old > 0 {
				s.newest.Set(metadata.Extent{Start: e.Start, Count: int32(old), Place: metadata.AtHome}, nil)
			}
		}
		from = e.End()
	}
}

// endOf is the position after the write before number.
func (s *staging) endOf(number uint64) uint64 {
	w := s.write(number - 1)
	return w.position + uint64(w.count)
}

// retire frees the ring up to a write. No read may be sent there any more.
func (s *staging) retire(upto uint64) {
	s.tailPosition = s.endOf(upto)
	s.tail.Store(upto)
	if upto == s.head.Load() { // a light load then keeps to the ring's start
		s.headPosition, s.tailPosition = 0, 0
	}
}

// carry appends the writes numbered [from, to) as the journal takes them.
func (s *staging) carry(list []recovery.Write, from, to uint64) []recovery.Write {
	for n := from; n < to; n++ {
		list = append(list, recovery.Write{Start: s.write(n).start, Data: s.dataOf(s.write(n))})
	}
	return list
}
