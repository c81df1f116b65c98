package nbd

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// hold blocks the calls of the backend that match, until the result is called.
func (r *rig) hold(match func(command Command, off int64) bool) (release func()) {
	gate := make(chan struct{})
	r.disk.intercept(func(command Command, off, _ int64) error {
		if match(command, off) {
			<-gate
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(gate) })
	r.t.Cleanup(release)
	return release
}

func everything(Command, int64) bool { return true }

func (r *rig) awaitCalls(n int) {
	r.t.Helper()
	eventually(r.t, "calls in the backend", func() bool { return r.Stats().BackendCalls >= n })
}

func TestRequestsPassABlockedOne(t *testing.T) {
	for _, blocked := range []header{
		{command: Read, length: 512}, {command: Write, length: 512}, {command: Write, length: mib}, {command: Flush},
	} {
		r := newRig(t, 4*mib, forgiving, Options{})
		release := r.hold(func(_ Command, off int64) bool { return off == 0 })
		p := r.open(true)
		var payload []byte
		if blocked.cookie = 1; blocked.command == Write {
			payload = make([]byte, blocked.length)
		}
		p.request(blocked, payload)
		r.awaitCalls(1)
		p.roundTrip(mib, 4096)
		p.roundTrip(mib, 2*mib)
		release()
		if got := p.reply(); got.cookie != 1 || got.code != 0 {
			t.Errorf("%+v: got %+v", blocked, got)
		}
	}
}

func TestRequestsInFlightReachTheLimitAndStop(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	release := r.hold(everything)
	p := r.open(false)
	var requests []byte
	for range 3 * MaxConnectionRequests {
		requests = header{command: Trim, length: 512}.append(requests)
	}
	p.put(requests)
	r.awaitCalls(MaxConnectionRequests)
	time.Sleep(10 * blockedAfter)
	if s := r.Stats(); s.BackendCalls != MaxConnectionRequests || s.BackendCallsDone != 0 {
		t.Errorf("%+v", s)
	}
	release()
	p.take(3 * MaxConnectionRequests * simpleBytes)
}

func TestLaneKeepsLargeWritesApart(t *testing.T) {
	small, large := &piece{}, &piece{loan: loan{buffer: make([]byte, smallBytes+1)}}
	l := lane{width: 1, ordered: true, running: 1}
	if l.admits(small) || l.admits(large) {
		t.Error("writes overlap on a fast backend")
	}
	for range slowThreshold / slowWeight {
		l.record(small, time.Millisecond)
	}
	if !l.admits(small) || l.admits(large) {
		t.Error("on a slow backend just the small writes should overlap")
	}
	if l.blocked = true; !l.admits(large) {
		t.Error("a write waits behind a blocked one")
	}
	if l.record(small, time.Microsecond); l.slow() {
		t.Error("the lane does not turn fast again")
	}
}

func TestShutdownAnswersWhatHasArrived(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	release := r.hold(everything)
	idle, kernel, greeted, staller, busy := r.open(false), r.attach(), r.greeted(), r.open(false), r.open(false)
	staller.request(header{command: Write, length: 4096}, nil)
	const count = 2 * MaxConnectionRequests // some are still in the socket
	var requests []byte
	for range count {
		requests = append(header{command: Write, length: 1024}.append(requests), make([]byte, 1024)...)
	}
	busy.put(requests)
	r.awaitCalls(1)
	done := make(chan error)
	go func() { done <- r.Shutdown(t.Context()) }()
	for _, p := range []peer{idle, kernel, greeted, staller} {
		p.expectHangUp()
	}
	release()
	for range count {
		if got := busy.reply(); got.code != 0 {
			t.Fatalf("%+v", got)
		}
	}
	busy.expectHangUp()
	must(t, <-done)
}

func TestShutdownGivesUpWithItsContext(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	r.hold(everything)
	p := r.attach()
	p.request(header{command: Flush}, nil)
	r.awaitCalls(1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := r.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	p.expectHangUp()
}

func TestWritesBeforeAHangUpCount(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	release := r.hold(everything)
	p := r.open(false)
	var requests []byte
	for range 100 {
		requests = header{command: Trim, length: 512}.append(requests)
	}
	p.put(header{command: disconnect}.append(requests))
	must(t, p.Close())
	release()
	eventually(t, "closed", func() bool { return r.Stats().Connections == 0 })
	if done := r.Stats().BackendCallsDone; done != 100 {
		t.Errorf("%d of 100 requests were run", done)
	}
}

func TestReadsOfAClientThatHasGoneAreSkipped(t *testing.T) {
	for _, c := range []struct {
		structured bool
		length     uint32
	}{{false, 4096}, {true, 4096}, {false, MaxRequestBytes}, {true, MaxRequestBytes}} {
		var failures, reads, trims atomic.Int64
		r := newRig(t, MaxRequestBytes, forgiving, Options{Observer: func(_ Command, _ int64, _ time.Duration, err error) {
			if err != nil {
				failures.Add(1)
			}
		}})
		gone := make(chan struct{})
		r.disk.intercept(func(command Command, _, _ int64) error {
			<-gone
			if command == Read {
				reads.Add(1)
			} else {
				trims.Add(1)
			}
			return nil
		})
		p := r.open(c.structured)
		var requests []byte
		for range 8 * MaxConnectionRequests {
			requests = header{command: Read, length: c.length}.append(requests)
		}
		p.put(header{command: Trim, length: 512}.append(requests))
		r.awaitCalls(1)
		must(t, p.Close())
		close(gone)
		eventually(t, "closed", func() bool { return r.Stats().Connections == 0 })
		if reads.Load() > MaxConnectionRequests || trims.Load() != 1 || failures.Load() > 0 {
			t.Errorf("%+v: %d reads, %d trims and %d failures", c, reads.Load(), trims.Load(), failures.Load())
		}
	}
}

func TestAClientThatOnlyStopsSendingGetsItsReads(t *testing.T) {
	r := newRig(t, 4*mib, forgiving, Options{})
	release := r.hold(everything)
	p := r.open(false)
	const count = 32 // more than one connection has buffers for
	for range count {
		p.request(header{command: Read, length: mib}, nil)
	}
	must(t, p.Conn.(*net.UnixConn).CloseWrite())
	release()
	for range count {
		if got := p.reply(); got.code != 0 {
			t.Fatalf("%+v", got)
		}
		p.take(mib)
	}
}

// pipeline returns a function that sends depth requests at once and reads their replies.
func pipeline(t testing.TB, command Command, length, depth int) func() {
	r := newRig(t, length*depth, defaultTimeouts, Options{Observer: func(Command, int64, time.Duration, error) {}})
	p := r.open(true)
	var requests []byte
	replies := make([]byte, depth*(chunkBytes+8+length))
	for i := range depth {
		requests = header{command: command, offset: uint64(i * length), length: uint32(length)}.append(requests)
		if command == Write {
			requests, replies = append(requests, make([]byte, length)...), replies[:depth*simpleBytes]
		}
	}
	return func() {
		_, err := p.Write(requests)
		if err == nil {
			_, err = io.ReadFull(p.Conn, replies)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

var workloads = []struct {
	name          string
	command       Command
	length, depth int
}{
	{"read-4K-depth-1", Read, 4096, 1},
	{"read-4K", Read, 4096, 32},
	{"write-4K", Write, 4096, 32},
	{"read-1M", Read, mib, 4},
	{"write-1M", Write, mib, 4},
}

func TestRequestsDoNotAllocate(t *testing.T) {
	for _, w := range workloads {
		t.Run(w.name, func(t *testing.T) {
			run := pipeline(t, w.command, w.length, w.depth)
			for range 10 {
				run() // fills the free lists
			}
			if allocations := testing.AllocsPerRun(50, run); allocations >= float64(w.depth) || allocations > 2 {
				t.Errorf("%v allocations for %d requests", allocations, w.depth)
			}
		})
	}
}

func BenchmarkServer(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			run := pipeline(b, w.command, w.length, w.depth)
			b.SetBytes(int64(w.length * w.depth))
			b.ReportAllocs()
			for b.Loop() {
				run()
			}
			b.ReportMetric(float64(b.N*w.depth)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}
