package nbd

import (
	"fmt"
	"math"
	"math/bits"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// spanBytes is the memory that one word of the arena's bitmap covers.
const spanBytes = 64 * BlockBytes

// arena lends aligned buffers out of one mapping, each with a slot for a
// request in flight. It never blocks. A borrower gets only a fraction of what is
// still free, so each greedy one gets less than the last, and large loans are
// refused long before small ones.
type arena struct {
	sizeBytes, slots, share int
	sweepEvery              time.Duration

	mu        sync.Mutex
	memory    []byte // mapped while users > 0
	spans     []span
	users     int
	lent      holding
	peakBytes int
	sweeper   *time.Timer
	sweeping  bool
}

type span struct {
	lent     uint64 // a bit a block
	resident bool
	recent   bool // used since the last sweep
}

// holding is an amount on loan.
type holding struct{ bytes, slots int }

// loan is a slot and, unless it is empty, a buffer.
type loan struct {
	buffer []byte
	start  int
}

func mapMemory(n int) ([]byte, error) {
	b, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("map %d bytes for NBD buffers: %w", n, err)
	}
	return b, nil
}

// discardMemory gives pages back to the system. Failure only leaves them resident.
func discardMemory(b []byte) { _ = unix.Madvise(b, unix.MADV_DONTNEED) }

// join must come before a connection's first loan, and leave after its last.
func (a *arena) join() (err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.users == 0 {
		if a.memory, err = mapMemory(a.sizeBytes); err != nil {
			return err
		}
		a.spans = make([]span, a.sizeBytes/spanBytes)
	}
	a.users++
	return nil
}

func (a *arena) leave() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.users--; a.users == 0 {
		_ = unix.Munmap(a.memory) // fails only for what is not a mapping
		a.memory, a.spans = nil, nil
	}
}

// loanBytes rounds n up to a power of two of blocks, or to whole spans.
func loanBytes(n int) int {
	switch {
	case n == 0:
		return 0
	case n > spanBytes:
		return (n + spanBytes - 1) / spanBytes * spanBytes
	}
	return max(BlockBytes, 1<<bits.Len(uint(n-1)))
}

// borrow lends at least n bytes to one who has held already.
func (a *arena) borrow(n int, held holding) (loan, bool) {
	n = loanBytes(n)
	a.mu.Lock()
	defer a.mu.Unlock()
	if (held.bytes+n)*a.share > a.sizeBytes-a.lent.bytes || (held.slots+1)*a.share > a.slots-a.lent.slots {
		return loan{}, false
	}
	start, ok := a.find(n)
	if !ok {
		return loan{}, false
	}
	l := loan{a.memory[start : start+n : start+n], start}
	a.toggle(l)
	a.lent.bytes += n
	a.lent.slots++
	a.peakBytes = max(a.peakBytes, a.lent.bytes)
	return l, true
}

func (a *arena) repay(l loan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.toggle(l)
	a.lent.bytes -= len(l.buffer)
	a.lent.slots--
	if !a.sweeping {
		a.sweeping = true
		if a.sweeper == nil {
			a.sweeper = time.AfterFunc(a.sweepEvery, a.sweep)
		} else {
			a.sweeper.Reset(a.sweepEvery)
		}
	}
}

// find returns the lowest free place, which keeps the pages in use few and warm.
func (a *arena) find(n int) (start int, ok bool) {
	if n == 0 {
		return 0, true
	}
	if n >= spanBytes {
		run := 0
		for i := range a.spans {
			if a.spans[i].lent != 0 {
				run = 0
			} else if run += spanBytes; run == n {
				return (i+1)*spanBytes - n, true
			}
		}
		return 0, false
	}
	blocks := n / BlockBytes
	aligned := uint64(math.MaxUint64) / (1<<blocks - 1) // a bit at each multiple of blocks
	for i := range a.spans {
		free := ^a.spans[i].lent
		for width := 1; width < blocks; width *= 2 {
			free &= free >> width
		}
		if free &= aligned; free != 0 {
			return i*spanBytes + bits.TrailingZeros64(free)*BlockBytes, true
		}
	}
	return 0, false
}

func (a *arena) toggle(l loan) {
	blocks := min(len(l.buffer), spanBytes) / BlockBytes
	mask := (uint64(1)<<blocks - 1) << (l.start % spanBytes / BlockBytes)
	for at := l.start; at < l.start+len(l.buffer); at += spanBytes {
		s := &a.spans[at/spanBytes]
		s.lent ^= mask
		s.resident, s.recent = true, true
	}
}

// sweep gives back the spans that nobody has used since the last sweep.
func (a *arena) sweep() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sweeping = false
	for i := range a.spans {
		switch s := &a.spans[i]; {
		case s.recent:
			s.recent, a.sweeping = false, true
		case s.resident && s.lent == 0:
			discardMemory(a.memory[i*spanBytes:][:spanBytes])
			s.resident = false
		}
	}
	if a.sweeping {
		a.sweeper.Reset(a.sweepEvery)
	}
}

// scarce reports whether over a third of the bytes or the slots are lent.
func (a *arena) scarce() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.lent.bytes > a.sizeBytes/3 || a.lent.slots > a.slots/3
}

func (a *arena) usage() (lentBytes, peakBytes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.lent.bytes, a.peakBytes
}
