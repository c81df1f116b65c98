package nbd

import (
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const (
	mib = 1 << 20
	// patience only keeps a broken test from hanging.
	patience = 60 * time.Second
)

var (
	// quick drops stallers soon; forgiving never does.
	quick     = timeouts{handshake: patience, poll: 10 * time.Millisecond, stall: 50 * time.Millisecond}
	forgiving = timeouts{handshake: time.Hour, poll: 10 * time.Millisecond, stall: time.Hour}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatal("never happened:", what)
		}
	}
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// rig is a server for a disk, on a Unix socket.
type rig struct {
	*Server
	t    testing.TB
	disk *disk
	path string
}

func newRig(t testing.TB, size int, limits timeouts, options Options) *rig {
	dir, err := os.MkdirTemp("", "nbd") // t.TempDir can be too long for a socket
	must(t, err)
	data, err := mapMemory(size)
	must(t, err)
	r := &rig{t: t, disk: &disk{t: t, data: data}, path: filepath.Join(dir, "s")}
	r.Server = newServer(r.disk, options, limits)
	listener, err := net.Listen("unix", r.path)
	must(t, err)
	served := make(chan error)
	go func() { served <- r.Serve(listener) }()
	eventually(t, "listening", func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return len(r.listeners) > 0
	})
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		must(t, r.Shutdown(ctx))
		must(t, <-served)
		if s := r.Stats(); s.BufferBytes+s.BackendCalls+s.Connections+s.KernelConnections+r.socket.lent.slots != 0 {
			t.Errorf("left over after Shutdown: %+v", s)
		}
		must(t, unix.Munmap(data))
		must(t, os.RemoveAll(dir))
	})
	return r
}

func (r *rig) client() *Client {
	c, err := Dial(r.t.Context(), "unix", r.path)
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, c.Close()) })
	return c
}

// peer is a client that sends whatever a test tells it to.
type peer struct {
	net.Conn
	t testing.TB
}

func newPeer(t testing.TB, socket net.Conn) peer {
	must(t, socket.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { _ = socket.Close() })
	return peer{socket, t}
}

func (r *rig) dial() peer {
	socket, err := net.Dial("unix", r.path)
	must(r.t, err)
	return newPeer(r.t, socket)
}

func (r *rig) greeted() peer {
	p := r.dial()
	p.take(greetingBytes)
	p.put(be.AppendUint32(nil, fixedNewstyle|noZeros))
	return p
}

var defaultExport = make([]byte, 6) // the data of optGo: no name, no wishes

func contextQuery(queries ...string) []byte {
	b := be.AppendUint32(appendCounted(nil, nil), uint32(len(queries)))
	for _, q := range queries {
		b = appendCounted(b, []byte(q))
	}
	return b
}

// open returns a peer in the transmission phase.
func (r *rig) open(structured bool) peer {
	p := r.greeted()
	if structured {
		p.option(optStructured, nil)
		p.option(optSetContext, contextQuery(allocationContext))
	}
	p.option(optGo, defaultExport)
	return p
}

// attach returns the kernel's end of a socket pair.
func (r *rig) attach() peer {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(r.t, err)
	var ends [2]net.Conn
	for i, fd := range fds {
		file := os.NewFile(uintptr(fd), "socket")
		ends[i], err = net.FileConn(file)
		must(r.t, err)
		must(r.t, file.Close())
	}
	before := r.Stats().KernelConnections
	go func() { _ = r.ServeKernel(ends[0]) }()
	eventually(r.t, "attached", func() bool { return r.Stats().KernelConnections > before })
	return newPeer(r.t, ends[1])
}

func (p peer) put(b []byte) {
	p.t.Helper()
	_, err := p.Write(b)
	must(p.t, err)
}

func (p peer) take(n int) []byte {
	p.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(p, b)
	must(p.t, err)
	return b
}

func (p peer) expectHangUp() {
	p.t.Helper()
	if n, err := p.Read(make([]byte, 1)); n > 0 || !isDeparture(err) {
		p.t.Fatalf("read %d bytes and %v, want a closed connection", n, err)
	}
}

// option returns the last reply's kind, and the data of those before it.
func (p peer) option(option uint32, data []byte) (kind uint32, replies []string) {
	p.t.Helper()
	p.put(appendOption(nil, option, data))
	for {
		kind, data, err := readOptionReply(p)
		must(p.t, err)
		if kind == repAck || kind&repError != 0 {
			return kind, replies
		}
		replies = append(replies, string(data))
	}
}

func (p peer) request(h header, payload []byte) {
	p.t.Helper()
	p.put(append(h.append(nil), payload...))
}

// reply is a simple reply, without its data, or a chunk.
type reply struct {
	cookie  uint64
	code    uint32
	chunk   bool
	done    bool
	payload []byte
}

func (p peer) reply() reply {
	p.t.Helper()
	b := p.take(simpleBytes)
	r := reply{cookie: be.Uint64(b[8:])}
	switch be.Uint32(b) {
	case magicSimple:
		r.code, r.done = be.Uint32(b[4:]), true
	case magicChunk:
		r.chunk, r.done = true, be.Uint16(b[4:]) == chunkDone
		r.payload = p.take(int(be.Uint32(p.take(4))))
		if be.Uint16(b[6:]) == chunkError {
			r.code = be.Uint32(r.payload)
		}
	default:
		p.t.Fatalf("not a reply: %x", b)
	}
	return r
}

// do makes a request and returns its error code and data.
func (p peer) do(h header, payload []byte) (code uint32, data []byte) {
	p.t.Helper()
	h.cookie = 0xc00c1e
	p.request(h, payload)
	for covered := 0; ; {
		r := p.reply()
		switch {
		case r.cookie != h.cookie:
			p.t.Fatalf("a reply for cookie %#x", r.cookie)
		case r.code != 0:
			return r.code, nil
		case h.command != Read:
			return 0, r.payload
		case !r.chunk:
			return 0, p.take(int(h.length))
		case data == nil:
			data = make([]byte, h.length)
		}
		covered += copy(data[be.Uint64(r.payload)-h.offset:], r.payload[8:])
		if r.done != (covered == len(data)) {
			p.t.Fatalf("done is %v after %d of %d bytes", r.done, covered, len(data))
		} else if r.done {
			return 0, data
		}
	}
}

// roundTrip writes n bytes and reads them back.
func (p peer) roundTrip(offset uint64, n int) {
	p.t.Helper()
	want := noise(byte(rand.Uint32()), n)
	wrote, _ := p.do(header{command: Write, offset: offset, length: uint32(n)}, want)
	read, got := p.do(header{command: Read, offset: offset, length: uint32(n)}, nil)
	if wrote != 0 || read != 0 || string(got) != string(want) {
		p.t.Fatalf("%d bytes at %d did not come back: errors %d and %d", n, offset, wrote, read)
	}
}
