package attach

import (
	"errors"
	"fmt"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// socketBufferBytes lets a large request pass without waiting for its reader.
	socketBufferBytes = 2 << 20

	// unfillableBytes is more than the driver's 128 requests can take, however they are cut up.
	// It reserves nothing: the memory that is used is bounded by queueRequests.
	unfillableBytes = 512 << 20

	// settleTime is how long a new socket is watched: the driver's reader of the
	// old one may end late, and then shuts the new one down.
	settleTime = 50 * time.Millisecond
)

var errDropped = errors.New("the kernel dropped the socket")

// offerSocket makes a pair of sockets, lets give pass one to the kernel, and returns
// the other. The driver reports success even for a socket that it has no place for.
// But then nobody holds that end any more, so ours hangs up: that is errDropped.
func offerSocket(give func(fd int) error) (*net.UnixConn, error) {
	// A child between fork and exec would hold the kernel's end too.
	syscall.ForkLock.RLock()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		syscall.ForkLock.RUnlock()
		return nil, fmt.Errorf("socketpair: %w", err)
	}
	for _, fd := range pair {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBufferBytes) // as far as wmem_max allows
	}
	_ = makeUnfillable(pair[1]) // CheckSocket tells
	err = errors.Join(give(pair[1]), unix.Close(pair[1]))
	syscall.ForkLock.RUnlock()

	ours := os.NewFile(uintptr(pair[0]), "nbd")
	defer func() { _ = ours.Close() }() // FileConn has its own copy
	if err != nil {
		return nil, err
	}
	if err := checkHeld(pair[0]); err != nil {
		return nil, err
	}
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UnixConn), nil
}

// makeUnfillable spares the driver any wait for room in its socket. It sends in the
// writer's own process, where a signal ends such a wait. Since Linux 6.14 it then leaves
// the rest to nbd_pending_cmd_work, which fails the write if the socket dies.
func makeUnfillable(fd int) error {
	return os.NewSyscallError("SO_SNDBUFFORCE", unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, unfillableBytes))
}

// CheckSocket returns an error if the sockets of Connect and TakeOver can fill. They
// work, but a write that a signal interrupts may then fail when its server dies.
func CheckSocket() error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	return errors.Join(makeUnfillable(fd), unix.Close(fd))
}

func checkHeld(fd int) error {
	for deadline := time.Now().Add(settleTime); ; {
		wait := max(0, time.Until(deadline).Milliseconds())
		events, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, int(wait))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return fmt.Errorf("poll: %w", err)
		case events > 0:
			return errDropped
		default:
			return nil
		}
	}
}
