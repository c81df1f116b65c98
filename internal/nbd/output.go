package nbd

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// output is the stream of replies to a client.
type output struct {
	// Guarded by conn.mu.
	ready   queue
	sending bool

	deaf atomic.Bool // writing has failed; replies are dropped

	// The sender's own.
	batch   queue
	vectors [2 * MaxConnectionRequests]unix.Iovec
	polls   int // write deadlines passed since a reply was last completed

	sendRest func() // made once, so that starting it allocates nothing
}

func (c *conn) initOutput() {
	c.out.sendRest = func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sendBatches(true)
	}
}

// send writes the replies that are ready, unless someone else is at it. It
// never waits for the client. It is called with mu held, and lets go of it meanwhile.
func (c *conn) send() {
	if o := &c.out; !o.sending && o.ready.length > 0 {
		o.sending = true
		c.sendBatches(false)
	}
}

// sendBatches is the sender. If the socket is full and it may not wait, it passes
// the role to a new goroutine.
func (c *conn) sendBatches(wait bool) {
	o := &c.out
	for o.ready.length+o.batch.length > 0 {
		full := o.batch.length > 0
		for p := o.ready.pop(); p != nil; p = o.ready.pop() {
			o.batch.push(p)
		}
		c.mu.Unlock()
		c.write(full)
		c.mu.Lock()
		for p := o.batch.first; p != nil && (o.deaf.Load() || len(p.head)+len(p.body) == 0); p = o.batch.first {
			c.release(o.batch.pop())
			o.polls = 0
		}
		if o.batch.length > 0 && !wait {
			go o.sendRest()
			return
		}
	}
	o.sending = false
}

// write sends some of the batch.
func (c *conn) write(wait bool) {
	o := &c.out
	if o.deaf.Load() {
		return
	}
	var err error
	if wait {
		c.port.writable.setDeadline(time.Now().Add(c.server.timeouts.poll))
		err = c.port.writable.wait()
	}
	if err == nil {
		err = o.writev(c.port)
	}
	if err == nil {
		return
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		if o.polls++; !c.outOfPatience(o.polls) {
			return
		}
		err = errStalled
	}
	o.deaf.Store(true)
	// A client may hang up without waiting for its replies. The changes that it sent still count.
	if !errors.Is(err, unix.EPIPE) {
		c.abort(err)
	}
}

// writev makes one system call that does not block, and takes what it sent off the batch.
func (o *output) writev(to *port) error {
	count := 0
	for p := o.batch.first; p != nil; p = p.next {
		for _, part := range [...][]byte{p.head, p.body} {
			if len(part) > 0 {
				o.vectors[count].Base = &part[0]
				o.vectors[count].SetLen(len(part))
				count++
			}
		}
	}
	sent, err := to.writev(o.vectors[:count])
	for p := o.batch.first; sent > 0; p = p.next {
		head := min(sent, len(p.head))
		body := min(sent-head, len(p.body))
		p.head, p.body, sent = p.head[head:], p.body[body:], sent-head-body
	}
	return err
}
