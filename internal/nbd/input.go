package nbd

import (
	"errors"
	"io"
	"os"
	"time"
)

// input is the buffered stream from a client.
type input struct {
	buffer   []byte
	unread   []byte // part of buffer
	received int64  // bytes read from the socket, ever
	polls    int    // read deadlines passed while waiting for one header or piece
	asleep   bool   // idle, with no deadline and no resident buffer
	closing  bool   // Shutdown has been seen
	stopAt   int64  // if closing: what the client had sent by then
}

// pollInput sets the next read deadline. It is renewed when it passes, not for each request.
func (c *conn) pollInput() {
	c.port.readable.setDeadline(time.Now().Add(c.server.timeouts.poll))
}

// readHeader returns the next request's header, or io.EOF if there is none to serve.
func (c *conn) readHeader() (header, error) {
	in := &c.in
	in.polls = 0
	for {
		if c.pastShutdown() {
			return header{}, io.EOF
		}
		if len(in.unread) >= requestBytes {
			h, err := parseHeader(in.unread)
			in.unread = in.unread[requestBytes:]
			return h, err
		}
		if err := c.fill(len(in.unread) == 0); err != nil {
			return header{}, err
		}
	}
}

// pastShutdown reports whether all that arrived before Shutdown has been taken.
func (c *conn) pastShutdown() bool {
	in := &c.in
	if !in.closing && c.server.stopping.Load() {
		in.closing, in.stopAt = true, in.received+c.port.waitingBytes()
	}
	return in.closing && in.received-int64(len(in.unread)) >= in.stopAt
}

// readPayload fills p. Much of a large payload skips the input buffer.
func (c *conn) readPayload(p []byte) (err error) {
	in := &c.in
	in.polls = 0
	for len(p) > 0 && err == nil {
		n := copy(p, in.unread)
		in.unread, p = in.unread[n:], p[n:]
		if len(p) >= inputBytes/4 {
			n, err = c.read(p, false)
			p = p[n:]
		} else if len(p) > 0 {
			err = c.fill(false)
		}
	}
	return err
}

// skipPayload drops the next n bytes.
func (c *conn) skipPayload(n int) error {
	in := &c.in
	in.polls = 0
	for n > len(in.unread) {
		n -= len(in.unread)
		in.unread = nil
		if err := c.fill(false); err != nil {
			return err
		}
	}
	in.unread = in.unread[n:]
	return nil
}

func (c *conn) fill(betweenRequests bool) error {
	in := &c.in
	kept := copy(in.buffer, in.unread)
	n, err := c.read(in.buffer[kept:], betweenRequests)
	in.unread = in.buffer[:kept+n]
	return err
}

// read sends the replies that are ready, then reads once. It may return 0 and nil.
func (c *conn) read(p []byte, betweenRequests bool) (int, error) {
	c.mu.Lock()
	c.send()
	// A payload is on its way; the next request is likely to be if all are answered.
	soon, err := c.in.polls == 0 && (!betweenRequests || c.held.slots == 0), c.aborted
	c.mu.Unlock()
	if err != nil {
		return 0, err
	}
	var n int
	if lingering := &c.server.lingering; soon && lingering.CompareAndSwap(false, true) {
		n, err = c.port.readSoon(p)
		lingering.Store(false)
	} else {
		n, err = c.port.read(p)
	}
	if err != nil {
		return 0, err
	}
	if n == 0 {
		return 0, c.awaitInput(betweenRequests)
	}
	c.in.received += int64(n)
	if c.in.asleep {
		c.in.asleep = false
		c.pollInput()
	}
	return n, nil
}

// awaitInput returns when there may be input, or a deadline has passed.
func (c *conn) awaitInput(betweenRequests bool) error {
	err := c.port.readable.wait()
	if err == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	c.in.polls++
	c.pollInput()
	if betweenRequests && c.in.polls > 1 {
		c.sleep()
	} else if !betweenRequests && c.outOfPatience(c.in.polls) {
		return errStalled
	}
	return nil
}

// sleep gives back the memory of a connection with nothing in flight, and ends its polling.
func (c *conn) sleep() {
	c.mu.Lock()
	busy := c.held.slots > 0
	c.mu.Unlock()
	if busy {
		return
	}
	discardMemory(c.in.buffer)
	discardMemory(c.spare)
	c.in.asleep, c.in.polls = true, 0
	c.port.readable.setDeadline(time.Time{}) // readHeader looks for Shutdown after this
}
