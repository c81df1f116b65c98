package nbd

import (
	"errors"
	"fmt"
	"io"
	"strings"
)

// errUnwanted ends a request that changes nothing, and whose reply nobody can receive.
var errUnwanted = errors.New("the client has gone")

// unwanted reports whether a piece is not worth a call. Asking the socket costs
// too much for a small piece, so those learn it from the first reply that fails.
func (c *conn) unwanted(p *piece, command Command) bool {
	if command != Read && command != BlockStatus {
		return false
	}
	if c.out.deaf.Load() {
		return true
	}
	return (!p.small() || p.onSpare) && c.port.hungUp()
}

// call makes one piece's call of the backend.
func (c *conn) call(p *piece, command Command) (err error) {
	if c.unwanted(p, command) {
		return errUnwanted
	}
	s := c.server
	s.callsBegun.Add(1)
	switch command {
	case Read:
		err = p.whole(s.backend.ReadAt(p.data(), p.offset))
	case Write:
		err = p.whole(s.backend.WriteAt(p.data(), p.offset))
	case Flush:
		err = s.backend.Flush()
	case Trim:
		err = s.backend.Trim(p.offset, p.length)
	case WriteZeros:
		err = s.backend.WriteZeros(p.offset, p.length)
	case BlockStatus:
		p.body, err = describeRuns(s.backend, p)
	}
	s.callsDone.Add(1)
	if err != nil {
		s.log.Warn().Err(err).Stringer("command", command).
			Int64("offset", p.offset).Int64("length", p.length).Msg("an NBD request failed")
	}
	return err
}

// whole makes a short transfer an error: the rest of the buffer holds some other request's data.
func (p *piece) whole(n int, err error) error {
	switch {
	case int64(n) == p.length && err == io.EOF: //nolint:errorlint // io.ReaderAt allows just this value
		return nil
	case int64(n) != p.length && err == nil:
		return fmt.Errorf("the disk moved %d of %d bytes", n, p.length)
	}
	return err
}

// describeRuns returns the descriptors of a block status reply, in p's buffer.
// They may cover only the start of the range; the client then asks again.
func describeRuns(backend Backend, p *piece) ([]byte, error) {
	room := BlockBytes
	if p.request.flags&flagOne != 0 {
		room = descriptorBytes
	}
	b := p.loan.buffer[:0]
	offset, end := p.offset, p.offset+p.length
	for calls := 0; offset < end && calls < maxStatusCalls; calls++ {
		run, data, err := backend.Allocated(offset, end-offset)
		if err != nil {
			return nil, err
		}
		if run <= 0 {
			return nil, fmt.Errorf("the disk reported a run of %d bytes at %d", run, offset)
		}
		run = min(run, end-offset)
		offset += run
		var state uint32
		if !data {
			state = stateHole | stateZero
		}
		if last := b[max(0, len(b)-descriptorBytes):]; len(last) > 0 && be.Uint32(last[4:]) == state {
			be.PutUint32(last, be.Uint32(last)+uint32(run))
		} else if len(b) < room {
			b = be.AppendUint32(be.AppendUint32(b, uint32(run)), state)
		} else {
			break
		}
	}
	return b, nil
}

// finish takes the result of a piece and makes its reply ready, if it has one.
// It is called with mu held.
func (c *conn) finish(p *piece, err error) {
	r := p.request
	if r.err == nil {
		r.err = err
	}
	flushes := &c.schedule.flushes
	if p.lane != flushes || r.command == Flush {
		r.unfinished -= p.length
	}
	last := r.unfinished == 0
	switch {
	case last && r.err == nil && r.flags&flagFUA != 0 && r.command.modifies() && p.lane != flushes:
		c.enqueue(flushes, p)
		return
	case last || r.command == Read && r.err == nil:
		c.compose(p, last)
		c.out.ready.push(p)
	default:
		c.release(p)
	}
	if last {
		c.retire(r)
	}
}

// compose sets the head and body of a piece's reply.
func (c *conn) compose(p *piece, last bool) {
	r, b := p.request, p.headSpace[:0]
	switch {
	case r.err != nil && c.structured:
		message := errorMessage(r.err)
		b = appendChunk(b, r.cookie, chunkDone, chunkError, 6+len(message))
		p.head = be.AppendUint16(be.AppendUint32(b, errorToCode(r.err)), uint16(len(message)))
		p.body = []byte(message)
	case r.err != nil:
		p.head, p.body = appendSimple(b, r.cookie, errorToCode(r.err)), nil
	case r.command == BlockStatus:
		p.head = be.AppendUint32(appendChunk(b, r.cookie, chunkDone, chunkStatus, 4+len(p.body)), allocationID)
	case r.command == Read && c.structured:
		var flags uint16
		if last {
			flags = chunkDone
		}
		b = appendChunk(b, r.cookie, flags, chunkData, 8+int(p.length))
		p.head, p.body = be.AppendUint64(b, uint64(p.offset)), p.data()
	case r.command == Read:
		p.head, p.body = appendSimple(b, r.cookie, 0), p.data()
	default:
		p.head = appendSimple(b, r.cookie, 0)
	}
}

// errorMessage makes a string that the protocol allows: short UTF-8 with no NUL.
func errorMessage(err error) string {
	message := err.Error()
	return strings.ToValidUTF8(strings.ReplaceAll(message[:min(len(message), maxMessageBytes)], "\x00", ""), "")
}

// retire reports a request and recycles it. It is called with mu held.
func (c *conn) retire(r *request) {
	if observe := c.server.observer; observe != nil && r.err != errCommand && r.err != errUnwanted { //nolint:errorlint // never wrapped
		observe(r.command, int64(r.length), now()-r.arrived, r.err)
	}
	r.next, c.freeRequests = c.freeRequests, r
}
