package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"
)

const (
	// A large read or write goes out in requests of pieceBytes, so many at a time.
	clientWindow = 8
	// clientRangeBytes is the longest trim or write of zeros in one request.
	clientRangeBytes = 1 << 30
)

// Client is a connection to an NBD server's default export. Its methods may be
// called from many goroutines. Offsets and lengths are multiples of
// SectorBytes. The server's errors wrap a syscall.Errno.
type Client struct {
	link  *link
	size  int64
	flags uint16
}

// Dial connects to a server. ctx bounds only the connecting and the handshake.
func Dial(ctx context.Context, network, address string) (*Client, error) {
	socket, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, fmt.Errorf("connect to the NBD server: %w", err)
	}
	growSendBuffer(socket)
	c := new(Client)
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	err = c.negotiate(socket)
	if !stop() {
		err = ctx.Err()
	} else if err != nil && isDeparture(err) {
		err = fmt.Errorf("the server hung up; it may be stopping, or have too many clients: %w", err)
	}
	if err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("NBD handshake with %s: %w", address, err)
	}
	c.link = newLink(socket)
	return c, nil
}

func (c *Client) negotiate(socket net.Conn) error {
	if err := socket.SetDeadline(time.Now().Add(defaultTimeouts.handshake)); err != nil {
		return err
	}
	var greeting [greetingBytes]byte
	if _, err := io.ReadFull(socket, greeting[:]); err != nil {
		return err
	}
	if be.Uint64(greeting[:]) != magicGreeting || be.Uint64(greeting[8:]) != magicOption ||
		be.Uint16(greeting[16:])&fixedNewstyle == 0 {
		return errors.New("it does not speak fixed newstyle NBD; check the address")
	}
	ask := be.AppendUint16(be.AppendUint16(appendCounted(nil, nil), 1), infoBlockSize)
	if _, err := socket.Write(appendOption(be.AppendUint32(nil, fixedNewstyle), optGo, ask)); err != nil {
		return err
	}
	for {
		kind, data, err := readOptionReply(socket)
		switch {
		case err != nil:
			return err
		case kind&repError != 0:
			return fmt.Errorf("the server refused: %q (error %d)", data, kind&^repError)
		case kind == repInfo && len(data) == 12 && be.Uint16(data) == infoExport:
			c.size, c.flags = int64(be.Uint64(data[2:])), be.Uint16(data[10:])
		case kind == repAck && (c.flags&hasFlags == 0 || c.size < 0):
			return errors.New("the server did not describe its export")
		case kind == repAck:
			return socket.SetDeadline(time.Time{})
		}
	}
}

func readOptionReply(r io.Reader) (kind uint32, data []byte, err error) {
	var head [optionReplyBytes]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return 0, nil, err
	}
	length := be.Uint32(head[16:])
	if be.Uint64(head[:]) != magicOptionReply || length > maxOptionBytes {
		return 0, nil, errors.New("the server sent a malformed reply to an option")
	}
	data = make([]byte, length)
	_, err = io.ReadFull(r, data)
	return be.Uint32(head[12:]), data, err
}

// Size is the export's length in bytes.
func (c *Client) Size() int64 { return c.size }

// ReadOnly reports whether the export was read-only at the handshake.
func (c *Client) ReadOnly() bool { return c.flags&isReadOnly != 0 }

// ReadAt implements io.ReaderAt: a read that passes the end is cut short with io.EOF.
func (c *Client) ReadAt(p []byte, off int64) (int, error) {
	if off >= c.size {
		return 0, io.EOF
	}
	length := int64(len(p))
	if off >= 0 {
		length = min(length, c.size-off)
	}
	n, err := c.transfer(Read, p, off, length)
	if err == nil && int(n) < len(p) {
		err = io.EOF
	}
	return int(n), err
}

// WriteAt implements io.WriterAt. A write that would pass the end changes nothing.
func (c *Client) WriteAt(p []byte, off int64) (int, error) {
	n, err := c.transfer(Write, p, off, int64(len(p)))
	return int(n), err
}

// Trim discards a range.
func (c *Client) Trim(off, length int64) error {
	_, err := c.transfer(Trim, nil, off, length)
	return err
}

// WriteZeros makes a range read as zeros.
func (c *Client) WriteZeros(off, length int64) error {
	_, err := c.transfer(WriteZeros, nil, off, length)
	return err
}

// Flush makes durable every change that has returned.
func (c *Client) Flush() error {
	if err := c.link.wait(c.link.start(header{command: Flush}, nil)); err != nil {
		return fmt.Errorf("NBD flush: %w", err)
	}
	return nil
}

// Close disconnects. It does not flush, and calls in progress fail.
func (c *Client) Close() error { return c.link.close() }

// transfer covers a range with requests, and returns the bytes before the first that failed.
func (c *Client) transfer(command Command, p []byte, off, length int64) (done int64, err error) {
	switch {
	case off%SectorBytes != 0 || length%SectorBytes != 0:
		err = errAlignment
	case off < 0 || length < 0 || off > c.size || length > c.size-off:
		err = fmt.Errorf("the range is outside the disk's %d bytes: %w", c.size, syscall.EINVAL)
	}
	step := int64(clientRangeBytes)
	if p != nil {
		step = pieceBytes
	}
	var window [clientWindow]*exchange
	for sent, begun, ended := int64(0), 0, 0; ended < begun || err == nil && sent < length; {
		if err == nil && sent < length && begun-ended < clientWindow {
			n := min(length-sent, step-(off+sent)%BlockBytes) // cut between blocks
			var data []byte
			if p != nil {
				data = p[sent : sent+n]
			}
			h := header{command: command, offset: uint64(off + sent), length: uint32(n)}
			window[begun%clientWindow] = c.link.start(h, data)
			sent += n
			begun++
			continue
		}
		e := window[ended%clientWindow]
		n := int64(e.length)
		if failed := c.link.wait(e); err == nil {
			if err = failed; err == nil {
				done += n
			}
		}
		ended++
	}
	if err != nil {
		err = fmt.Errorf("NBD %v of %d bytes at %d: %w", command, length, off, err)
	}
	return done, err
}
