package stl

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"stld/metadata"
	"stld/recovery"
)

// handoverMagic changes with the layout of the staging buffer's memory.
const handoverMagic = 0x3130_4547_4154_5353

// handover heads the staging buffer's memory. If that is a mapped file, the next
// process finds it as the last instruction of this one left it. Each atomic store
// therefore comes after the bytes that it makes valid.
type handover struct {
	magic    atomic.Uint64 // set only while the memory is the whole truth
	head     atomic.Uint64
	tail     atomic.Uint64
	opsBytes atomic.Uint64 // of changes whose data has reached the device
	seq      atomic.Uint64 // the journal has reached at least this record
	// run is in every record of the processes that have shared this memory. If the
	// last record has another, somebody else has had the volume since.
	run    uint64
	volume recovery.ID
	boot   [36]byte
}

func mapStaging(layout *recovery.Layout, options Options) (s *staging, err error) {
	s = &staging{
		ringBlocks: int32(min(maxStagingBlocks, 4*layout.CarryBlocks)),
		longest:    int32(min(maxWriteBlocks, layout.DataBlocks)),
		newest:     metadata.NewExtents(metadata.Block(layout.BandBlocks)),
	}
	const writesAt, opsAt = blockSize, blockSize + int(unsafe.Sizeof(*s.writes))
	const align = 64 << 10 // the largest page
	dataAt := (opsAt + layout.OpsBytes + align - 1) / align * align
	size := dataAt + int(s.ringBlocks)*blockSize
	if options.HandoverPath == "" || options.ReadOnly {
		s.mem, err = mapMemory(size)
	} else if s.mem, err = mapFile(options.HandoverPath, size); err != nil {
		err = fmt.Errorf("making the staging buffer of %d MiB in %s: %w. Make room there, or set server.runtime_dir", size>>20, options.HandoverPath, err)
	}
	if err != nil {
		return nil, err
	}
	s.handover = (*handover)(unsafe.Pointer(&s.mem[0]))
	s.writes = (*[maxStagedWrites]stagedWrite)(unsafe.Pointer(&s.mem[writesAt]))
	s.ops, s.data = s.mem[opsAt:opsAt:opsAt+layout.OpsBytes], s.mem[dataAt:]
	return s, nil
}

func mapFile(path string, size int) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	// Taking the space now keeps a full file system from being a SIGBUS later.
	var mem []byte
	if err = unix.Fallocate(int(f.Fd()), 0, 0, int64(size)); err == nil {
		mem, err = unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	return mem, errors.Join(err, f.Close())
}

// bootID tells a file that has outlived a reboot, and with it the drive's cache.
func bootID() (id [36]byte) {
	text, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, nothing is taken over
	copy(id[:], text)
	return id
}

// continues reports whether the memory holds all that the last process left out of the journal.
func (s *staging) continues(state *recovery.State) bool {
	head, tail := s.head.Load(), s.tail.Load()
	if s.magic.Load() != handoverMagic || s.volume != state.Volume || s.run != state.Run || s.seq.Load() > state.Mark.Seq ||
		s.boot != bootID() || s.boot[0] == 0 || s.opsBytes.Load() > uint64(cap(s.ops)) ||
		tail < state.Settled || head < state.Settled+uint64(len(state.Carried)) || head-tail > maxStagedWrites {
		return false
	}
	for n := tail; n < head; n++ {
		w := s.write(n)
		if state.Map.CheckExtent(metadata.Extent{Start: w.start, Count: w.count}) != nil || w.count > s.longest ||
			int32(s.place(w.position))+w.count > s.ringBlocks || n > tail && w.position != s.endOf(n) {
			return false
		}
	}
	// The last record may hold these changes already. Making them again is harmless.
	s.ops = s.ops[:s.opsBytes.Load()]
	return s.blocksBetween(tail, head) <= int(s.ringBlocks) && state.Holds(s.ops)
}

// reset starts the memory anew, with the writes that the journal carries.
func (s *staging) reset(state *recovery.State, run uint64) {
	s.disown()
	s.run, s.volume, s.boot, s.ops = run, state.Volume, [36]byte{}, s.ops[:0]
	s.opsBytes.Store(0)
	s.head.Store(state.Settled)
	s.tail.Store(state.Settled)
	for _, carried := range state.Carried {
		w := s.next(carried.Start, int32(len(carried.Data)/blockSize))
		copy(s.dataOf(w), carried.Data)
		s.push(w)
	}
}

// own declares the memory whole, once the journal has a record of this run.
func (s *staging) own(mark metadata.Mark) {
	s.boot = bootID()
	s.seq.Store(mark.Seq)
	s.magic.Store(handoverMagic)
}

// disown keeps the next process from taking over.
func (s *staging) disown() { s.magic.Store(0) }

func (s *staging) unmap() error { return unmap(s.mem) }
