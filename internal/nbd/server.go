// Package nbd speaks the Network Block Device protocol: a server for one
// export, with bounded memory whatever its clients do, and a small client.
package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
)

// Backend is the disk that a Server exports. Its methods are called from many
// goroutines and may block. Offsets and lengths are multiples of SectorBytes
// and lie inside the disk; buffers are aligned to BlockBytes and must not be
// kept. An error reaches the client as the syscall.Errno it wraps, or as EIO.
type Backend interface {
	Size() int64
	// ReadOnly may turn true while serving.
	ReadOnly() bool
	ReadAt(p []byte, off int64) (int, error)
	WriteAt(p []byte, off int64) (int, error)
	Trim(off, length int64) error
	// WriteZeros is always fast.
	WriteZeros(off, length int64) error
	// Flush makes durable every change that has returned.
	Flush() error
	// Allocated describes the first run at off: data, or a hole that reads as zeros.
	Allocated(off, length int64) (run int64, data bool, err error)
}

// Observer is told of each request of a known kind when its reply is ready,
// with the time since its header was read; but not of reads that are skipped
// because their client has gone. It is called from many goroutines and must
// neither block nor call the Server.
type Observer func(command Command, bytes int64, elapsed time.Duration, err error)

// Options are a Server's settings. The zero value logs and observes nothing.
type Options struct {
	Logger   zerolog.Logger
	Observer Observer
	// Rotational tells clients that the export lies on a spinning disk.
	Rotational bool
}

// Stats are a Server's counters.
type Stats struct {
	Connections       int    // open now through Serve
	KernelConnections int    // open now through ServeKernel
	Accepted          uint64 // by Serve, ever
	Refused           uint64 // for MaxConnections
	Dropped           uint64 // for breaking the protocol or stalling
	// BackendCalls are running now. If it stays above 0 and BackendCallsDone
	// does not move, the backend hangs.
	BackendCalls     int
	BackendCallsDone uint64
	// BufferBytes are lent to requests now. Each connection has 96 KiB besides.
	BufferBytes     int
	PeakBufferBytes int
}

// ErrServerClosed is returned by Serve and ServeKernel when called after Shutdown.
var ErrServerClosed = errors.New("the NBD server is shut down")

var errFull = fmt.Errorf("%d NBD clients are connected, which is the limit; close some", MaxConnections)

// Server exports a Backend under the default, empty name.
type Server struct {
	backend        Backend
	log            zerolog.Logger
	observer       Observer
	rotational     bool
	timeouts       timeouts
	socket, kernel *arena

	callsBegun, callsDone atomic.Uint64
	stopping              atomic.Bool // set under mu
	lingering             atomic.Bool // a receiver is in port.readSoon, where it holds on to a processor

	mu        sync.Mutex
	listeners map[net.Listener]struct{}
	conns     map[*conn]struct{}
	stats     Stats
	drained   chan struct{} // closed once stopping with no connection left
}

// NewServer returns a server for backend.
func NewServer(backend Backend, options Options) *Server {
	return newServer(backend, options, defaultTimeouts)
}

func newServer(backend Backend, options Options, t timeouts) *Server {
	return &Server{
		backend: backend,
		// Clients decide how often there is something to log.
		log:        options.Logger.Sample(&zerolog.BurstSampler{Burst: 20, Period: 10 * time.Second}),
		observer:   options.Observer,
		rotational: options.Rotational,
		timeouts:   t,
		socket:     &arena{sizeBytes: socketArenaBytes, slots: socketSlots, share: socketShare, sweepEvery: t.poll},
		kernel:     &arena{sizeBytes: KernelBufferBytes, slots: kernelSlots, share: kernelShare, sweepEvery: t.poll},
		listeners:  map[net.Listener]struct{}{},
		conns:      map[*conn]struct{}{},
		drained:    make(chan struct{}),
	}
}

// TransmissionFlags describes the export, as the handshake does and as the kernel must be told.
func (s *Server) TransmissionFlags() uint16 {
	always := uint16(hasFlags | canFlush | canMultiConn | canFUA)
	if s.rotational {
		always |= isRotational
	}
	if s.backend.ReadOnly() {
		return always | isReadOnly
	}
	return always | canTrim | canZero | canFastZero
}

// Serve accepts clients from a Unix or TCP listener, which it closes. It
// returns nil when Shutdown stops it.
func (s *Server) Serve(l net.Listener) error {
	s.mu.Lock()
	late := s.stopping.Load()
	s.listeners[l] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, l)
		_ = l.Close()
	}()
	if late {
		return ErrServerClosed
	}
	for {
		nc, err := l.Accept()
		switch {
		case err == nil:
			if c, err := s.admit(nc, false); err == nil {
				go func() { _ = s.run(c) }() // run logs its error
			} else if !errors.Is(err, ErrServerClosed) {
				s.log.Warn().Err(err).Msg("refused an NBD client")
			}
		case s.stopping.Load():
			return nil
		case outOfResources(err):
			s.log.Warn().Err(err).Msg("cannot accept an NBD client; trying again")
			time.Sleep(s.timeouts.poll / 10)
		default:
			return fmt.Errorf("accept NBD clients: %w", err)
		}
	}
}

func outOfResources(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM
}

// ServeKernel serves a socket that is already in the transmission phase, with
// simple replies, and closes it. The peer is trusted: it has buffers of its
// own, is outside MaxConnections and is never dropped for being slow. The
// result is nil if the peer disconnects or Shutdown ends the connection.
func (s *Server) ServeKernel(socket net.Conn) error {
	c, err := s.admit(socket, true)
	if err != nil {
		return err
	}
	return s.run(c)
}

// admit registers a connection, or closes it.
func (s *Server) admit(nc net.Conn, trusted bool) (c *conn, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.stopping.Load():
		err = ErrServerClosed
	case !trusted && s.stats.Connections >= MaxConnections && !s.evictHandshake():
		s.stats.Refused++
		err = errFull
	default:
		c = newConn(s, nc, trusted)
	}
	if err != nil {
		_ = nc.Close()
		return nil, err
	}
	if trusted {
		s.stats.KernelConnections++
	} else {
		s.stats.Connections++
		s.stats.Accepted++
		c.number = s.stats.Accepted
	}
	if trusted || s.stats.Connections <= sendBufferConnections {
		growSendBuffer(nc)
	}
	s.conns[c] = struct{}{}
	return c, nil
}

// growSendBuffer asks for a larger buffer. A refusal only costs speed.
func growSendBuffer(nc net.Conn) {
	if socket, ok := nc.(*net.UnixConn); ok {
		_ = socket.SetWriteBuffer(sendBufferBytes)
	}
}

// evictHandshake closes the connection that has been in its handshake longest.
func (s *Server) evictHandshake() bool {
	var oldest *conn
	for c := range s.conns {
		if !c.trusted && c.port == nil && (oldest == nil || c.number < oldest.number) {
			oldest = c
		}
	}
	if oldest == nil {
		return false
	}
	_ = oldest.socket.Close()
	s.stats.Dropped++
	s.forget(oldest)
	return true
}

// run takes an admitted connection through its life.
func (s *Server) run(c *conn) (err error) {
	if !c.trusted {
		c.features, err = s.negotiate(c.socket)
	}
	if err == nil {
		s.mu.Lock()
		c.port, err = newPort(c.socket)
		s.mu.Unlock()
	}
	if err == nil {
		err = c.transmit()
		c.port.close()
	}
	if isDeparture(err) {
		err = nil
	} else {
		s.log.Warn().Err(err).Uint64("connection", c.number).Bool("kernel", c.trusted).Msg("dropped an NBD client")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = c.socket.Close()
	if err != nil {
		s.stats.Dropped++
	}
	s.forget(c)
	return err
}

// isDeparture tells the ordinary ends of a connection from the faults.
func isDeparture(err error) bool {
	for _, end := range []error{nil, io.EOF, io.ErrUnexpectedEOF, net.ErrClosed, syscall.ECONNRESET, syscall.EPIPE} {
		if errors.Is(err, end) {
			return true
		}
	}
	return false
}

func (s *Server) forget(c *conn) {
	if _, known := s.conns[c]; !known {
		return
	}
	delete(s.conns, c)
	if c.trusted {
		s.stats.KernelConnections--
	} else {
		s.stats.Connections--
	}
	if s.stopping.Load() && len(s.conns) == 0 {
		close(s.drained)
	}
}

// Shutdown closes the listeners, answers the requests that have arrived, and
// closes each connection. After a nil result the backend is not called again.
// If ctx ends first, the connections are cut and calls may still be running.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	if !s.stopping.Swap(true) && len(s.conns) == 0 {
		close(s.drained)
	}
	for l := range s.listeners {
		_ = l.Close()
	}
	for c := range s.conns {
		if c.port != nil {
			c.port.readable.setDeadline(time.Now()) // wakes its receiver
		} else if !c.trusted {
			_ = c.socket.Close()
		}
	}
	s.mu.Unlock()

	select {
	case <-s.drained:
		return nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) == 0 {
		return nil
	}
	for c := range s.conns {
		if c.port != nil {
			c.abort(net.ErrClosed)
		} else {
			_ = c.socket.Close()
		}
	}
	return fmt.Errorf("cut %d NBD connections with requests unanswered: %w", len(s.conns), ctx.Err())
}

// Stats returns the counters. It never waits for the backend.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	stats := s.stats
	s.mu.Unlock()
	stats.BackendCallsDone = s.callsDone.Load()
	stats.BackendCalls = int(s.callsBegun.Load() - stats.BackendCallsDone)
	for _, a := range []*arena{s.socket, s.kernel} {
		lent, peak := a.usage()
		stats.BufferBytes += lent
		stats.PeakBufferBytes += peak
	}
	return stats
}
