package nbd

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func bothReplyKinds(t *testing.T, test func(t *testing.T, r *rig, p peer)) {
	for name, structured := range map[string]bool{"simple": false, "structured": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 40*mib, forgiving, Options{})
			test(t, r, r.open(structured))
		})
	}
}

func TestEverySize(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, r *rig, p peer) {
		var cuts atomic.Int64
		for _, n := range []int{512, 4096, inputBytes, inputBytes + 512, mib, 3*mib + 512, MaxRequestBytes} {
			r.disk.intercept(func(_ Command, off, _ int64) error {
				if off != 1536 {
					cuts.Add(1)
					if off%BlockBytes != 0 {
						t.Errorf("a request was cut inside a block, at %d", off)
					}
				}
				return nil
			})
			p.roundTrip(1536, n)
		}
		if cuts.Load() == 0 {
			t.Error("no request was cut into pieces")
		}
	})
}

func TestBadRequestsLeaveTheConnectionAlive(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, r *rig, p peer) {
		const end = 40 * mib
		for name, bad := range map[string]struct {
			header
			code uint32
		}{
			"read past the end":  {header{command: Read, offset: end - 512, length: 1024}, 22},
			"write past the end": {header{command: Write, offset: end, length: mib}, 28},
			"zeros past the end": {header{command: WriteZeros, offset: end, length: 512}, 28},
			"trim past the end":  {header{command: Trim, length: end + 512}, 22},
			"offset that wraps":  {header{command: Read, offset: math.MaxUint64 - 511, length: 1024}, 22},
			"read of 4 GiB":      {header{command: Read, length: math.MaxUint32 - 511}, 22},
			"long write":         {header{command: Write, length: MaxRequestBytes + 512}, 22},
			"odd offset":         {header{command: Write, offset: 1, length: 512}, 22},
			"odd length":         {header{command: Read, length: 100}, 22},
			"empty":              {header{command: Read}, 22},
			"unknown command":    {header{command: 77}, 22},
			"unknown flag":       {header{command: Write, flags: 1 << 9, length: 512}, 22},
		} {
			var payload []byte
			if bad.command == Write {
				payload = make([]byte, bad.length)
			}
			calls := r.Stats().BackendCallsDone
			if code, _ := p.do(bad.header, payload); code != bad.code || r.Stats().BackendCallsDone != calls {
				t.Errorf("%s: error %d, want %d and no call of the backend", name, code, bad.code)
			}
			p.roundTrip(end-512, 512)
		}
	})
}

func TestBackendErrors(t *testing.T) {
	bothReplyKinds(t, func(t *testing.T, r *rig, p peer) {
		for cause, want := range map[error]uint32{
			syscall.EIO: 5, syscall.EROFS: 1, syscall.EINVAL: 22, syscall.ESHUTDOWN: 108, syscall.EBADF: 5, io.ErrClosedPipe: 5,
		} {
			r.disk.intercept(func(Command, int64, int64) error { return fmt.Errorf("wrapped: %w", cause) })
			if code, _ := p.do(header{command: Flush}, nil); code != want {
				t.Errorf("%v became %d, want %d", cause, code, want)
			}
		}
		r.disk.intercept(func(_ Command, off, length int64) error {
			if off <= 2*mib && 2*mib < off+length {
				return syscall.EIO
			}
			return nil
		})
		for _, n := range []uint32{3 * mib, MaxRequestBytes} {
			read, _ := p.do(header{command: Read, length: n}, nil)
			wrote, _ := p.do(header{command: Write, length: n}, make([]byte, n))
			if read != 5 || wrote != 5 {
				t.Errorf("a bad sector inside %d bytes gave errors %d and %d, want EIO", n, read, wrote)
			}
			p.roundTrip(0, mib)
		}
	})
}

func TestTurningReadOnly(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	c := r.client()
	r.disk.readOnly.Store(true)
	_, err := c.WriteAt(make([]byte, 512), 0)
	for _, err := range []error{err, c.Trim(0, 512), c.WriteZeros(0, 512)} {
		if !errors.Is(err, syscall.EPERM) {
			t.Errorf("got %v, want EPERM", err)
		}
	}
	_, err = c.ReadAt(make([]byte, 512), 0)
	must(t, err)
	if c.ReadOnly() || !r.client().ReadOnly() {
		t.Error("the handshake does not show the state at its time")
	}
}

func TestFUAFlushesOnceAfterEveryPiece(t *testing.T) {
	r := newRig(t, 4*mib, forgiving, Options{})
	p := r.open(true)
	for _, h := range []header{
		{command: Write, length: 512}, {command: Write, length: 4 * mib},
		{command: Trim, length: mib}, {command: WriteZeros, length: mib, flags: flagNoHole | flagFastZero},
	} {
		var changed, flushed atomic.Int64
		r.disk.intercept(func(command Command, _, length int64) error {
			if command == Flush {
				flushed.Add(changed.Load())
				return syscall.ESHUTDOWN // shows that the reply waited for it
			}
			time.Sleep(3 * time.Millisecond)
			changed.Add(length)
			return nil
		})
		var payload []byte
		if h.flags |= flagFUA; h.command == Write {
			payload = make([]byte, h.length)
		}
		if code, _ := p.do(h, payload); code != 108 || flushed.Load() != int64(h.length) {
			t.Errorf("%+v: error %d, %d bytes flushed", h, code, flushed.Load())
		}
	}
}

func TestBlockStatus(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	p := r.open(true)
	p.do(header{command: Write, offset: 4096, length: 1024}, slices.Repeat([]byte{1}, 1024))
	p.do(header{command: Write, offset: mib / 2, length: mib / 2}, slices.Repeat(append([]byte{1}, make([]byte, 1023)...), 512))
	for h, want := range map[header][]uint32{
		{length: 8192}:                     {1, 4096, 3, 1024, 0, 3072, 3},
		{length: 8192, flags: flagOne}:     {1, 4096, 3},
		{offset: 4608, length: 1024}:       {1, 512, 0, 512, 3},
		{offset: mib / 2, length: mib / 2}: append([]uint32{1}, slices.Repeat([]uint32{512, 0, 512, 3}, 256)...),
	} {
		h.command = BlockStatus
		var got []uint32
		for _, b := p.do(h, nil); len(b) > 0; b = b[4:] {
			got = append(got, be.Uint32(b))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%+v: got %v, want %v", h, got, want)
		}
	}
}

func TestObserverSeesWholeRequests(t *testing.T) {
	seen := make(chan string, 8)
	r := newRig(t, 4*mib, forgiving, Options{Observer: func(c Command, bytes int64, elapsed time.Duration, err error) {
		seen <- fmt.Sprint(c, bytes, elapsed > 0, err != nil)
	}})
	p := r.open(true)
	p.do(header{command: 77}, nil)
	p.roundTrip(0, 2*mib)
	p.do(header{command: Trim, length: 1}, nil)
	for _, want := range []string{"write 2097152 true false", "read 2097152 true false", "trim 1 true true"} {
		if got := <-seen; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// FuzzRequests checks that any input keeps to the Backend's contract, leaks no
// buffer, and gets one final reply for each request that came whole.
func FuzzRequests(f *testing.F) {
	for _, structured := range []bool{false, true} {
		f.Add(structured, slices.Concat(
			header{command: Write, flags: flagFUA, offset: 512, length: 512}.append(nil), noise(1, 512),
			header{command: Read, length: 2 * mib}.append(nil),
			header{command: Trim, length: 4096}.append(nil),
			header{command: WriteZeros, offset: 2 * mib, length: 512}.append(nil),
			header{command: BlockStatus, length: 8192}.append(nil),
			header{command: Flush}.append(nil),
			header{command: disconnect}.append(nil)))
		f.Add(structured, header{command: Write, length: math.MaxUint32}.append(nil))
		f.Add(structured, header{command: Write, length: mib}.append(nil))
		f.Add(structured, noise(2, 64))
	}
	f.Fuzz(func(t *testing.T, structured bool, sent []byte) {
		sent, requests := numberRequests(slices.Clone(sent))
		p := newRig(t, 2*mib, forgiving, Options{}).open(structured)
		go func() {
			_, _ = p.Write(sent)
			if socket, ok := p.Conn.(*net.UnixConn); ok {
				_ = socket.CloseWrite()
			}
		}()
		for len(requests) > 0 {
			r := p.reply()
			h, pending := requests[r.cookie]
			if !pending {
				t.Fatalf("a reply to no request: %d", r.cookie)
			}
			if h.command == Read && r.code == 0 && !structured {
				p.take(int(h.length))
			}
			if r.done {
				delete(requests, r.cookie)
			}
		}
		p.expectHangUp()
	})
}

// numberRequests gives distinct cookies to the requests in a stream that are owed a reply.
func numberRequests(stream []byte) ([]byte, map[uint64]header) {
	requests := map[uint64]header{}
	for b := stream; len(b) >= requestBytes; {
		h, err := parseHeader(b)
		if err != nil || h.command == disconnect {
			break
		}
		cookie := uint64(len(requests))
		be.PutUint64(b[8:], cookie)
		b = b[requestBytes:]
		if h.command == Write && int64(h.length) > int64(len(b)) {
			if h.length > maxDiscardBytes {
				requests[cookie] = h
			}
			break
		}
		if requests[cookie] = h; h.command == Write {
			b = b[h.length:]
		}
	}
	return stream, requests
}
