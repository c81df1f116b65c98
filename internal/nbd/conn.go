package nbd

import (
	"errors"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// conn is the server's side of one connection.
//
// Invariants:
//   - It waits only for its own peer and its own requests, never for another
//     connection. When its arena has nothing to lend, it works through its spare
//     buffer, one piece at a time.
//   - One goroutine at a time is the receiver, which owns in. One at a time is
//     the sender, which owns out.batch. Neither role is tied to a goroutine.
//   - mu is never held across the backend or the socket.
//
// The life of a request:
//  1. The receiver checks it and cuts it into pieces, each with a buffer (receive.go).
//  2. While the backend is fast, the receiver calls it itself. Otherwise pieces
//     queue for workers, which exist only while there is work. If the receiver
//     blocks in the backend, a new one takes over (schedule.go).
//  3. The piece that finishes last carries the final reply (execute.go).
//  4. Whoever has replies and finds no sender becomes it, and writes everyone's
//     at once. The buffers then go back (output.go).
type conn struct {
	features
	server  *Server
	arena   *arena
	trusted bool
	number  uint64
	socket  net.Conn // until the handshake is over
	port    *port    // from then on; set under server.mu

	in    input
	spare []byte
	ended chan error // the receiver's last word

	mu           sync.Mutex
	released     sync.Cond // a piece was released
	held         holding
	freePieces   queue
	freeRequests *request
	schedule     schedule
	out          output
	aborted      error
}

// request is a client's request in flight.
type request struct {
	header
	arrived    time.Duration
	unfinished int64 // bytes that no finished piece covers
	err        error // the first of its pieces' errors
	next       *request
}

// piece is one call of the backend, and then the reply that comes of it.
type piece struct {
	request        *request // until the piece has finished
	offset, length int64
	loan           loan
	onSpare        bool
	lane           *lane
	head, body     []byte // of the reply, as far as unsent
	headSpace      [chunkBytes + 8]byte
	next           *piece
}

// queue is a list of pieces, first in, first out.
type queue struct {
	first, last *piece
	length      int
}

func (q *queue) push(p *piece) {
	if p.next = nil; q.first == nil {
		q.first = p
	} else {
		q.last.next = p
	}
	q.last = p
	q.length++
}

func (q *queue) pop() *piece {
	p := q.first
	if p != nil {
		q.first = p.next
		q.length--
	}
	return p
}

var epoch = time.Now()

// now reads only the monotonic clock, at half the cost of time.Now.
func now() time.Duration { return time.Since(epoch) }

func newConn(s *Server, nc net.Conn, trusted bool) *conn {
	c := &conn{server: s, socket: nc, arena: s.socket, trusted: trusted, ended: make(chan error, 1)}
	if trusted {
		c.arena = s.kernel
	}
	c.released.L = &c.mu
	return c
}

// transmit serves requests until the last is answered.
func (c *conn) transmit() error {
	memory, err := mapMemory(inputBytes + spareBytes)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(memory) }()
	if err := c.arena.join(); err != nil {
		return err
	}
	defer c.arena.leave()
	c.in.buffer, c.spare = memory[:inputBytes], memory[inputBytes:]
	c.initSchedule()
	c.initOutput()
	c.pollInput()

	c.receive()
	err = <-c.ended
	if aborted := c.drain(); aborted != nil {
		return aborted
	}
	return err
}

// drain waits until nothing is in flight. It returns the cause of an abort.
func (c *conn) drain() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.held.slots > 0 {
		c.awaitRelease()
	}
	return c.aborted
}

// abort cuts the connection. What has not reached the backend never will.
func (c *conn) abort(cause error) {
	c.mu.Lock()
	if c.aborted == nil {
		c.aborted = cause
	}
	c.mu.Unlock()
	c.port.cut()
}

var errStalled = errors.New("the client stalled in the middle of a request or a reply")

// outOfPatience reports whether to give up on a peer that has not moved a piece
// in so many polls. One that is in nobody's way, a paused VM say, is kept.
func (c *conn) outOfPatience(polls int) bool {
	t := c.server.timeouts
	switch {
	case c.trusted:
		return false
	case c.server.stopping.Load():
		return polls > 2
	}
	return time.Duration(polls)*t.poll > t.stall && c.arena.scarce()
}

// awaitRelease is called with mu held, in a loop, while a piece is in flight.
func (c *conn) awaitRelease() {
	if c.out.ready.length > 0 && !c.out.sending {
		c.send()
	} else {
		c.released.Wait()
	}
}

// acquire returns a piece with a buffer of n bytes, waiting for the
// connection's other pieces if need be. The buffer is shorter, though at least
// a block, only if no other piece is in flight.
func (c *conn) acquire(n int) *piece {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if c.held.slots < MaxConnectionRequests {
			if l, ok := c.arena.borrow(n, c.held); ok {
				return c.newPiece(l, false)
			}
		}
		switch {
		case c.held.slots > 0:
			c.awaitRelease()
		case n > 2*spareBytes:
			n = min(n/2, pieceBytes)
		default:
			return c.newPiece(loan{buffer: c.spare}, true)
		}
	}
}

func (c *conn) newPiece(l loan, onSpare bool) *piece {
	p := c.freePieces.pop()
	if p == nil {
		p = new(piece)
	}
	*p = piece{loan: l, onSpare: onSpare}
	c.held.slots++
	c.held.bytes += len(l.buffer)
	return p
}

// release is called with mu held.
func (c *conn) release(p *piece) {
	if !p.onSpare {
		c.arena.repay(p.loan)
	}
	c.held.slots--
	c.held.bytes -= len(p.loan.buffer)
	c.freePieces.push(p)
	c.released.Signal()
}

func (c *conn) newRequest(h header) *request {
	c.mu.Lock()
	r := c.freeRequests
	if r != nil {
		c.freeRequests = r.next
	} else {
		r = new(request)
	}
	c.mu.Unlock()
	*r = request{header: h, unfinished: int64(h.length)}
	if c.server.observer != nil {
		r.arrived = now()
	}
	return r
}
