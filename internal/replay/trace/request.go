// Package trace gives streams of block requests: read from a trace file in one
// of several formats, or made up by a built-in workload.
package trace

import "stld/internal/units"

// Op is what a request asks for.
type Op uint8

// The kinds of request.
const (
	Read Op = iota
	Write
	Flush
	Trim
)

func (op Op) String() string { return [...]string{"read", "write", "flush", "trim"}[op] }

const (
	// MaxEndBytes bounds the offset plus the length of every request.
	MaxEndBytes = 1024 * units.TiB
	// MaxTransferBytes bounds the length of a read or write.
	MaxTransferBytes = units.GiB
)

// Request is one block request. Offset and Length are bytes, and need not be
// aligned. Both are 0 in a flush; in any other request Length is positive.
type Request struct {
	Op     Op
	Offset int64
	Length int64
}

// Source is a stream of requests.
type Source interface {
	// Next returns the next request, or io.EOF after the last.
	Next() (Request, error)
	// Progress tells how much of the source is used up, in a unit of its own.
	// The total is -1 if unknown. Call it from the goroutine that calls Next.
	Progress() (done, total int64)
	// HasFlushes reports whether sources of this kind tell when the host flushed.
	HasFlushes() bool
}
