package nbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

// link is a client's side of the transmission phase. It matches simple replies to requests.
type link struct {
	socket    net.Conn
	slots     chan struct{} // one for each request in flight
	exchanges sync.Pool
	stopped   chan struct{} // closed when readReplies has returned

	sendMu  sync.Mutex
	head    [requestBytes]byte
	parts   [2][]byte
	message net.Buffers

	mu      sync.Mutex
	cookie  uint64
	pending map[uint64]*exchange
	err     error // why the link is down
}

// exchange is a request and the wait for its reply.
type exchange struct {
	header
	data   []byte
	result chan error
}

func newLink(socket net.Conn) *link {
	l := &link{
		socket:  socket,
		slots:   make(chan struct{}, MaxConnectionRequests),
		stopped: make(chan struct{}),
		pending: make(map[uint64]*exchange, MaxConnectionRequests),
	}
	go l.readReplies()
	return l
}

// start sends a request. data is in use until wait has returned.
func (l *link) start(h header, data []byte) *exchange {
	e, ok := l.exchanges.Get().(*exchange)
	if !ok {
		e = &exchange{result: make(chan error, 1)}
	}
	l.slots <- struct{}{}
	l.mu.Lock()
	l.cookie++
	h.cookie = l.cookie
	e.header, e.data = h, data
	down := l.err
	if down == nil {
		l.pending[h.cookie] = e
	}
	l.mu.Unlock()
	if down != nil {
		l.settle(e, down)
		return e
	}
	if h.command != Write {
		data = nil
	}
	l.sendMu.Lock()
	defer l.sendMu.Unlock()
	if err := l.send(h, data); err != nil {
		// Replies may still be on their way. After them, readReplies fails what is pending.
		_ = l.socket.SetReadDeadline(time.Now().Add(defaultTimeouts.poll))
		_ = l.fail(err)
	}
	return e
}

// send is called with sendMu held.
func (l *link) send(h header, payload []byte) error {
	l.parts = [2][]byte{h.append(l.head[:0]), payload}
	l.message = l.parts[:]
	_, err := l.message.WriteTo(l.socket)
	return err
}

func (l *link) wait(e *exchange) error {
	err := <-e.result
	e.data = nil
	l.exchanges.Put(e)
	return err
}

func (l *link) settle(e *exchange, err error) {
	<-l.slots
	e.result <- err
}

// fail marks the link as down, and returns the first cause.
func (l *link) fail(cause error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		// The cause is not wrapped: io.EOF must not pass for the end of the disk.
		l.err = fmt.Errorf("%w: %s", ErrDisconnected, cause.Error())
	}
	return l.err
}

// ErrDisconnected is wrapped by every error of a Client whose connection has ended.
var ErrDisconnected = errors.New("the connection to the NBD server has ended")

func (l *link) readReplies() {
	defer close(l.stopped)
	in := bufio.NewReaderSize(l.socket, inputBytes)
	head := make([]byte, simpleBytes)
	var err error
	for err == nil {
		err = l.readReply(in, head)
	}
	err = l.fail(err)
	_ = l.socket.Close()
	l.mu.Lock()
	defer l.mu.Unlock()
	for cookie, e := range l.pending {
		delete(l.pending, cookie)
		l.settle(e, err)
	}
}

func (l *link) readReply(in io.Reader, head []byte) error {
	if _, err := io.ReadFull(in, head); err != nil {
		return err
	}
	cookie := be.Uint64(head[8:])
	l.mu.Lock()
	e := l.pending[cookie]
	l.mu.Unlock()
	if be.Uint32(head) != magicSimple || e == nil {
		return errors.New("the server sent a reply to no request")
	}
	result := codeToError(be.Uint32(head[4:]))
	if result == nil && e.command == Read {
		if _, err := io.ReadFull(in, e.data); err != nil {
			return err
		}
	}
	l.mu.Lock()
	delete(l.pending, cookie)
	l.mu.Unlock()
	l.settle(e, result)
	return nil
}

// close says goodbye if the server is listening, and hangs up.
func (l *link) close() error {
	_ = l.fail(net.ErrClosed)
	_ = l.socket.SetWriteDeadline(time.Now().Add(defaultTimeouts.poll))
	l.sendMu.Lock()
	_ = l.send(header{command: disconnect}, nil)
	l.sendMu.Unlock()
	err := l.socket.Close()
	<-l.stopped
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}
