package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// port is a non-blocking socket outside Go's poller. The poller wakes a thread
// for every packet that comes or goes, even while the connection is busy, which
// costs more than a small request does. A port is watched only while someone waits.
type port struct {
	fd                 int
	readable, writable gate

	mu     sync.Mutex // keeps cut off a closed descriptor
	closed bool
}

// gate waits for one kind of readiness. It is an epoll instance that Go's poller
// watches, and that holds the socket only for the length of a wait.
type gate struct {
	file   *os.File
	raw    syscall.RawConn
	epoll  int
	socket int
	event  unix.EpollEvent
	armed  bool
	err    error
	step   func(uintptr) bool // gate.arm, bound once
}

// newPort takes a socket over, and closes nc.
func newPort(nc net.Conn) (*port, error) {
	defer func() { _ = nc.Close() }()
	socket, ok := nc.(syscall.Conn)
	if !ok {
		return nil, fmt.Errorf("NBD needs a Unix or TCP socket, not a %T", nc)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	p := new(port)
	if closed := raw.Control(func(fd uintptr) { p.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); closed != nil {
		return nil, closed
	}
	if err != nil {
		return nil, fmt.Errorf("duplicate the NBD socket: %w", err)
	}
	err = errors.Join(unix.SetNonblock(p.fd, true), p.readable.open(p.fd, unix.EPOLLIN), p.writable.open(p.fd, unix.EPOLLOUT))
	if err != nil {
		p.close()
		return nil, fmt.Errorf("watch the NBD socket: %w", err)
	}
	return p, nil
}

// cut ends the connection and every wait on it. Anyone may call it at any time.
func (p *port) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		_ = unix.Shutdown(p.fd, unix.SHUT_RDWR) // fails if the peer has gone
	}
}

// close must come after the last read and write.
func (p *port) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	_, _, _ = unix.Close(p.fd), p.readable.file.Close(), p.writable.file.Close()
}

// read returns 0 and nil if there is no input. Neither it nor writev can block,
// so they do without the scheduler's bookkeeping.
func (p *port) read(b []byte) (int, error) {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(p.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno == 0 && n == 0 {
		return 0, io.EOF
	}
	return moved(n, errno)
}

// writev returns 0 and nil if the socket is full.
func (p *port) writev(vectors []unix.Iovec) (int, error) {
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(p.fd), uintptr(unsafe.Pointer(&vectors[0])), uintptr(len(vectors)))
	return moved(n, errno)
}

func moved(n uintptr, errno unix.Errno) (int, error) {
	if errno == 0 {
		return int(n), nil
	}
	if errno == unix.EAGAIN {
		return 0, nil
	}
	return 0, errno
}

// A busy client's next bytes usually come sooner than a thread can sleep and wake.
const (
	spinTime           = 50 * time.Microsecond
	lingerMilliseconds = 1
)

// readSoon is read, but waits a moment for input in the calling thread.
func (p *port) readSoon(b []byte) (n int, err error) {
	for start := now(); runtime.NumCPU() > 1 && now()-start < spinTime; {
		if n, err = p.read(b); n > 0 || err != nil {
			return n, err
		}
	}
	fds := [1]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}
	_, _ = unix.Poll(fds[:], lingerMilliseconds) // the read tells what came of it
	return p.read(b)
}

// hungUp reports whether the peer has closed its socket. One that has only stopped sending has not.
func (p *port) hungUp() bool {
	fds := [1]unix.PollFd{{Fd: int32(p.fd)}}
	_, _ = unix.Poll(fds[:], 0) // in doubt, it is there
	return fds[0].Revents&unix.POLLHUP != 0
}

// waitingBytes is the input that the socket holds, or 0 if it cannot tell.
func (p *port) waitingBytes() int64 {
	n, _ := unix.IoctlGetUint32(p.fd, unix.SIOCINQ)
	return int64(n)
}

func (g *gate) open(socket int, events uint32) error {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	nonblocking := unix.SetNonblock(epoll, true) // or os.NewFile would not poll it
	g.file = os.NewFile(uintptr(epoll), "epoll")
	g.epoll, g.socket, g.event.Events, g.step = epoll, socket, events, g.arm
	g.raw, err = g.file.SyscallConn()
	return errors.Join(nonblocking, err)
}

// setDeadline bounds waits, also one in progress. The zero time lifts the bound.
func (g *gate) setDeadline(t time.Time) {
	_ = g.file.SetReadDeadline(t) // a closed gate fails the next wait
}

// wait returns nil when the socket may be ready, or os.ErrDeadlineExceeded.
func (g *gate) wait() error {
	g.err = nil
	err := g.raw.Read(g.step)
	if g.armed {
		g.armed = false
		g.err = unix.EpollCtl(g.epoll, unix.EPOLL_CTL_DEL, g.socket, nil)
	}
	if g.err != nil {
		return fmt.Errorf("watch the NBD socket: %w", g.err)
	}
	return err
}

// arm reports whether the wait is over.
func (g *gate) arm(uintptr) bool {
	if g.armed {
		return true
	}
	g.err = unix.EpollCtl(g.epoll, unix.EPOLL_CTL_ADD, g.socket, &g.event)
	g.armed = g.err == nil
	return !g.armed
}
