package nbd

import (
	"errors"
	"fmt"
	"io"
	"syscall"
)

// Why a request is refused.
var (
	errCommand   = fmt.Errorf("unknown command: %w", syscall.EINVAL)
	errFlags     = fmt.Errorf("a flag that this command does not take: %w", syscall.EINVAL)
	errEmpty     = fmt.Errorf("the length is 0: %w", syscall.EINVAL)
	errAlignment = fmt.Errorf("offset and length must be multiples of %d: %w", SectorBytes, syscall.EINVAL)
	errTooLong   = fmt.Errorf("a read or write may have at most %d bytes: %w", MaxRequestBytes, syscall.EINVAL)
	errRange     = fmt.Errorf("the range ends past the end of the disk: %w", syscall.EINVAL)
	errNoRoom    = fmt.Errorf("the write ends past the end of the disk: %w", syscall.ENOSPC)
	errReadOnly  = fmt.Errorf("the disk is read-only: %w", syscall.EPERM)
	errNoContext = fmt.Errorf("select %s in the handshake first: %w", allocationContext, syscall.EINVAL)
)

// errReplaced tells a receiver that another took over while it was in the backend.
var errReplaced = errors.New("replaced as the receiver")

// receive makes the calling goroutine the receiver.
func (c *conn) receive() {
	var err error
	for err == nil {
		err = c.receiveRequest()
	}
	if !errors.Is(err, errReplaced) {
		c.ended <- err
	}
}

func (c *conn) receiveRequest() error {
	h, err := c.readHeader()
	if err != nil {
		return err
	}
	if h.command == disconnect {
		return io.EOF
	}
	r := c.newRequest(h)
	if why := c.check(h); why != nil {
		return c.refuse(r, why)
	}
	switch {
	case h.command == Read && !c.structured:
		p := c.acquire(int(h.length))
		if len(p.loan.buffer) < int(h.length) {
			return c.streamRead(r, p)
		}
		return c.submit(p.coverAll(r), true)
	case h.command == Read || h.command == Write:
		return c.receivePieces(r)
	case h.command == BlockStatus:
		return c.submit(c.acquire(BlockBytes).coverAll(r), true)
	}
	return c.submit(c.acquire(0).coverAll(r), true)
}

// check returns the reason to refuse a request, if there is one.
func (c *conn) check(h header) error {
	allowed := uint16(flagFUA)
	switch h.command {
	case Read, Write, Flush, Trim:
	case WriteZeros:
		allowed |= flagNoHole | flagFastZero
	case BlockStatus:
		allowed |= flagOne
	default:
		return errCommand
	}
	size := uint64(c.server.backend.Size())
	outside := h.offset > size || uint64(h.length) > size-h.offset
	switch {
	case h.flags&^allowed != 0:
		return errFlags
	case h.command == Flush:
		return nil
	case h.command == BlockStatus && !c.allocation:
		return errNoContext
	case h.command.modifies() && c.server.backend.ReadOnly():
		return errReadOnly
	case (h.command == Read || h.command == Write) && h.length > MaxRequestBytes:
		return errTooLong
	case outside && (h.command == Write || h.command == WriteZeros):
		return errNoRoom
	case outside:
		return errRange
	case h.length == 0:
		return errEmpty
	case h.offset%SectorBytes != 0 || h.length%SectorBytes != 0:
		return errAlignment
	}
	return nil
}

// refuse answers a request with an error. The connection lives on, unless the
// payload is too long to be worth skipping.
func (c *conn) refuse(r *request, why error) (err error) {
	if r.command == Write {
		if r.length > maxDiscardBytes {
			err = fmt.Errorf("the client claimed a write of %d bytes: %w", r.length, errTooLong)
		} else if err := c.skipPayload(int(r.length)); err != nil {
			return err
		}
	}
	p := c.acquire(0).coverAll(r)
	c.mu.Lock()
	c.finish(p, why)
	c.mu.Unlock()
	return err
}

// receivePieces submits a write, or a read with a structured reply.
func (c *conn) receivePieces(r *request) error {
	command, offset := r.command, int64(r.offset)
	for end := offset + int64(r.length); offset < end; {
		p := c.acquire(int(min(end-offset, pieceBytes))).cover(r, offset, end)
		if command == Write {
			if err := c.readPayload(p.data()); err != nil {
				c.mu.Lock()
				c.release(p)
				c.mu.Unlock()
				return err
			}
		}
		offset += p.length
		if err := c.submit(p, offset == end); err != nil {
			return err
		}
	}
	return nil
}

func (p *piece) coverAll(r *request) *piece {
	p.request, p.offset, p.length = r, int64(r.offset), int64(r.length)
	return p
}

// cover gives p as much of a range as its buffer holds. It cuts between blocks,
// so that no block is written in two halves.
func (p *piece) cover(r *request, offset, end int64) *piece {
	if limit := offset + int64(len(p.loan.buffer)); limit < end {
		end = limit - limit%BlockBytes
	}
	p.request, p.offset, p.length = r, offset, end-offset
	return p
}

func (p *piece) data() []byte { return p.loan.buffer[:p.length] }

// streamRead serves a read whose simple reply does not fit in a buffer; p is
// the only piece in flight. Such a reply promises success before its data, so
// the range is read twice: once to learn that it can be, and once to send it.
func (c *conn) streamRead(r *request, p *piece) error {
	start, end := int64(r.offset), int64(r.offset)+int64(r.length)
	var err error
	for offset := start; offset < end && err == nil; offset += p.length {
		err = c.call(p.cover(r, offset, end), Read)
	}
	c.mu.Lock()
	if err != nil {
		c.finish(p.coverAll(r), err)
		c.mu.Unlock()
		return nil
	}
	c.release(p)
	c.mu.Unlock()

	for offset := start; offset < end && err == nil; {
		p = c.acquire(int(min(end-offset, pieceBytes))).cover(r, offset, end)
		if err = c.call(p, Read); err != nil && !errors.Is(err, errUnwanted) {
			err = fmt.Errorf("a read failed after its reply had begun: %w", err)
		}
		if offset == start {
			p.head = appendSimple(p.headSpace[:0], r.cookie, 0)
		}
		p.body = p.data()
		offset += p.length
		c.mu.Lock()
		if err == nil {
			c.out.ready.push(p)
			c.send()
		} else {
			c.release(p)
		}
		if err == nil {
			err = c.aborted
		}
		c.mu.Unlock()
	}
	c.mu.Lock()
	r.err = err
	c.retire(r)
	c.mu.Unlock()
	if errors.Is(err, errUnwanted) {
		return nil // changes may follow
	}
	return err
}
