package nbd

import "time"

// The block sizes that the server advertises.
const (
	SectorBytes     = 512
	BlockBytes      = 4096
	MaxRequestBytes = 32 << 20 // of a read or a write
)

// Limits on clients. A request that is cut into pieces counts once a piece.
const (
	// MaxConnections is how many clients Serve keeps. One more takes the place
	// of the oldest unfinished handshake, or is closed at once.
	MaxConnections = 256
	// MaxConnectionRequests are in flight on one connection; more wait in its socket.
	MaxConnectionRequests = 64
	// MaxRequests are in flight for all the clients of Serve.
	MaxRequests = socketSlots + MaxConnections
	// MaxBufferBytes of buffers are held for all the clients of Serve.
	MaxBufferBytes = socketArenaBytes + MaxConnections*(inputBytes+spareBytes)
	// KernelBufferBytes more are kept for the connections of ServeKernel.
	KernelBufferBytes = 16 << 20

	socketArenaBytes = 48 << 20
	socketSlots      = 512
	kernelSlots      = 256

	// A connection may hold one part in so many of what is free in its arena.
	socketShare = 4
	kernelShare = 2

	inputBytes = 64 << 10 // each connection's buffer for incoming requests
	spareBytes = 32 << 10 // each connection's buffer for when its arena has none
	pieceBytes = 1 << 20  // larger requests reach the backend in pieces

	maxOptionBytes  = 16 << 10            // a handshake option that is parsed
	maxDiscardBytes = 2 * MaxRequestBytes // a refused payload that is skipped; a longer one ends the connection
	maxMessageBytes = 256                 // the text of an error reply
	maxStatusCalls  = 1024                // calls of Allocated for one request

	// The kernel's socket memory is bounded too: only so many connections get a large send buffer.
	sendBufferBytes       = 1 << 20
	sendBufferConnections = 16
)

// timeouts are fields so that tests can shorten them.
type timeouts struct {
	// handshake bounds the whole of a handshake.
	handshake time.Duration
	// poll is how often a waiting connection looks around, and how long unused buffers stay resident.
	poll time.Duration
	// stall is how long a client may take to send or accept one piece while buffers are scarce.
	stall time.Duration
}

var defaultTimeouts = timeouts{handshake: 10 * time.Second, poll: time.Second, stall: 10 * time.Second}
