package nbd

import (
	"io"
	"math"
	"net"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestBrokenClientsHarmNoOther(t *testing.T) {
	r := newRig(t, 4*mib, forgiving, Options{})
	good := r.open(true)

	garbage := r.open(false)
	garbage.put(noise(1, 1000))
	garbage.expectHangUp()

	greedy := r.open(false)
	if code, _ := greedy.do(header{command: Write, length: math.MaxUint32}, nil); code != 22 {
		t.Errorf("a write of 4 GiB gave %d, want EINVAL", code)
	}
	greedy.expectHangUp()

	vanishing := r.open(false)
	vanishing.request(header{command: Write, length: 4 * mib}, make([]byte, 3*mib/2))
	must(t, vanishing.Close())

	eventually(t, "all three gone", func() bool { s := r.Stats(); return s.Connections == 1 && s.BufferBytes == 0 })
	good.roundTrip(0, 4*mib)
}

// neverRead asks for more than the socket and the connection's share can hold.
func (p peer) neverRead(length uint32) {
	p.put(slices.Repeat(header{command: Read, length: length}.append(nil), 8*MaxConnectionRequests))
}

func TestStallersStarveNobody(t *testing.T) {
	r := newRig(t, 8*mib, forgiving, Options{})
	for i := range 60 {
		if p := r.open(i%2 == 0); i%3 == 0 {
			p.request(header{command: Write, offset: 7 * mib, length: mib}, []byte("and no more"))
		} else {
			p.neverRead(mib)
		}
	}
	eventually(t, "buffers scarce", func() bool { return r.Stats().BufferBytes > socketArenaBytes*9/10 })
	for _, p := range []peer{r.open(false), r.open(true), r.attach()} {
		p.roundTrip(4*mib, 4096)
		p.roundTrip(4*mib, 2*mib)
	}
}

// exhaust takes every slot of the arena for socket clients.
func (r *rig) exhaust() {
	r.socket.mu.Lock()
	defer r.socket.mu.Unlock()
	r.socket.slots = 0
}

func TestServiceWithNothingToLend(t *testing.T) {
	r := newRig(t, 2*mib, forgiving, Options{})
	r.exhaust()
	for _, p := range []peer{r.open(false), r.open(true)} {
		p.roundTrip(512, 512)
		p.roundTrip(512, mib)
	}
	if peak := r.Stats().PeakBufferBytes; peak != 0 {
		t.Errorf("%d bytes were lent", peak)
	}
	r.attach().roundTrip(0, 2*mib)
	if peak := r.Stats().PeakBufferBytes; peak < 2*mib {
		t.Errorf("the kernel got only %d bytes", peak)
	}
}

func TestStallersAreDroppedOnlyWhenInTheWay(t *testing.T) {
	r := newRig(t, 8*mib, quick, Options{})
	idle, kernel, paused := r.open(true), r.attach(), r.open(false)
	kernel.request(header{command: Read, length: 4 * mib}, nil)
	kernel.request(header{command: Write, length: 512}, nil)
	paused.request(header{command: Write, length: 512}, nil)
	time.Sleep(3 * quick.stall)
	paused.put(make([]byte, 512))
	paused.reply()

	r.socket.mu.Lock()
	r.socket.lent.slots += socketSlots / 2 // as other clients would
	r.socket.mu.Unlock()
	paused.request(header{command: Write, length: 512}, nil)
	r.open(true).neverRead(mib)
	eventually(t, "both dropped", func() bool { s := r.Stats(); return s.Dropped == 2 && s.Connections == 1 })
	r.socket.mu.Lock()
	r.socket.lent.slots -= socketSlots / 2
	r.socket.mu.Unlock()

	idle.roundTrip(0, 512)
	kernel.take(simpleBytes + 4*mib)
	kernel.put(make([]byte, 512))
	kernel.reply()
}

func TestConnectionLimit(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	staller := r.dial()
	staller.take(greetingBytes)
	for range MaxConnections {
		r.open(false).roundTrip(0, 512)
	}
	staller.expectHangUp()
	r.dial().expectHangUp()
	r.attach().roundTrip(0, 512)
	if s := r.Stats(); s.Connections != MaxConnections || s.Refused != 1 || s.Dropped != 1 || s.KernelConnections != 1 {
		t.Errorf("%+v", s)
	}
}

func TestTwoHundredLargeWrites(t *testing.T) {
	const clients = 200
	r := newRig(t, MaxRequestBytes, forgiving, Options{})
	release := r.hold(func(command Command, _ int64) bool { return command == Write })
	payload := make([]byte, MaxRequestBytes)
	var peers []peer
	var senders sync.WaitGroup
	for range clients {
		p := r.open(false)
		peers = append(peers, p)
		senders.Go(func() {
			_, _ = (&net.Buffers{header{command: Write, length: MaxRequestBytes}.append(nil), payload}).WriteTo(p.Conn)
		})
	}
	r.awaitCalls(clients)
	eventually(t, "buffers scarce", func() bool { return r.Stats().BufferBytes > socketArenaBytes*9/10 })
	if code, _ := r.open(true).do(header{command: Read, length: mib}, nil); code != 0 {
		t.Errorf("another client's read gave %d", code)
	}
	if calls := r.Stats().BackendCalls; calls > MaxRequests {
		t.Errorf("%d calls in the backend", calls)
	}
	// All 6 GiB would take too long: most clients vanish, and the rest must finish.
	for _, p := range peers[4:] {
		must(t, p.Close())
	}
	release()
	for _, p := range peers[:4] {
		if got := p.reply(); got.code != 0 {
			t.Errorf("%+v", got)
		}
	}
	senders.Wait()
	if peak := r.Stats().PeakBufferBytes + clients*(inputBytes+spareBytes); peak > MaxBufferBytes {
		t.Errorf("buffers peaked at %d bytes, over %d", peak, MaxBufferBytes)
	}
}

func residentPages(t *testing.T, memory []byte) (n int) {
	pages := make([]byte, len(memory)/unix.Getpagesize()+1)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE,
		uintptr(unsafe.Pointer(&memory[0])), uintptr(len(memory)), uintptr(unsafe.Pointer(&pages[0])))
	if errno != 0 {
		t.Fatal(errno)
	}
	for _, page := range pages {
		n += int(page & 1)
	}
	return n
}

func TestIdleBuffersGoBack(t *testing.T) {
	r := newRig(t, 8*mib, quick, Options{})
	p := r.open(false)
	release := r.hold(everything)
	p.request(header{command: Write, length: 8 * mib}, make([]byte, 8*mib))
	r.awaitCalls(1)
	var buffers [][]byte
	r.mu.Lock()
	for c := range r.conns {
		c.mu.Lock()
		buffers = append(buffers, r.socket.memory, c.in.buffer)
		c.mu.Unlock()
	}
	r.mu.Unlock()
	if residentPages(t, buffers[0]) == 0 || residentPages(t, buffers[1]) == 0 {
		t.Fatal("buffers in use are not resident")
	}
	release()
	_, err := io.ReadFull(p, make([]byte, simpleBytes))
	must(t, err)
	eventually(t, "no page resident", func() bool { return residentPages(t, buffers[0])+residentPages(t, buffers[1]) == 0 })
	p.roundTrip(0, mib)
}
