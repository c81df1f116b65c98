package client

import (
	"context"
	"fmt"
	"io"
	"sync"
	"syscall"

	"stld/internal/nbd"
)

const sectorBytes = nbd.SectorBytes

// Volume is a connection to a daemon's volume. It takes any offset and length,
// from many goroutines. The daemon's errors wrap a syscall.Errno.
//
// A change to part of a 512-byte sector reads that sector and writes it back.
// That is safe among the callers of one Volume, but not against another
// connection that changes the same sector at the same time.
type Volume struct {
	nbd *nbd.Client
	// changing is held alone for a part of a sector, and shared for whole ones.
	changing sync.RWMutex
}

// Dial connects to a daemon's NBD socket. ctx bounds only the connecting.
func Dial(ctx context.Context, socket string) (*Volume, error) {
	c, err := nbd.Dial(ctx, "unix", socket)
	if err != nil {
		return nil, explainDial(socket, err)
	}
	return &Volume{nbd: c}, nil
}

// Size is the volume's length in bytes.
func (v *Volume) Size() int64 { return v.nbd.Size() }

// ReadOnly reports whether the volume refused writes when Dial connected.
func (v *Volume) ReadOnly() bool { return v.nbd.ReadOnly() }

// Flush makes durable every change that has returned.
func (v *Volume) Flush() error { return v.nbd.Flush() }

// Close disconnects. It does not flush.
func (v *Volume) Close() error { return v.nbd.Close() }

// ReadAt implements io.ReaderAt.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, v.outside(offset, int64(len(p)))
	}
	length := max(0, min(int64(len(p)), v.Size()-offset))
	done, err := inPieces(offset, length, func(from, to int64, whole bool) error {
		piece := p[from-offset : to-offset]
		if whole {
			_, err := v.nbd.ReadAt(piece, from)
			return err
		}
		var sector [sectorBytes]byte
		_, err := v.nbd.ReadAt(sector[:], from-from%sectorBytes)
		copy(piece, sector[from%sectorBytes:])
		return err
	})
	if err == nil && length < int64(len(p)) {
		err = io.EOF
	}
	return int(done), err
}

// WriteAt implements io.WriterAt. A write that would pass the end changes nothing.
func (v *Volume) WriteAt(p []byte, offset int64) (int, error) {
	done, err := v.change(offset, int64(len(p)),
		func(from, to int64) error {
			_, err := v.nbd.WriteAt(p[from-offset:to-offset], from)
			return err
		},
		func(part []byte, from int64) { copy(part, p[from-offset:]) })
	return int(done), err
}

// Trim makes a range read as zeros, and frees the space behind it.
func (v *Volume) Trim(offset, length int64) error {
	_, err := v.change(offset, length,
		func(from, to int64) error { return v.nbd.Trim(from, to-from) },
		func(part []byte, _ int64) { clear(part) })
	return err
}

// change sends whole sectors to send, and lets edit alter the parts of others.
func (v *Volume) change(offset, length int64, send func(from, to int64) error, edit func(part []byte, from int64)) (int64, error) {
	if offset < 0 || length < 0 || offset > v.Size()-length {
		return 0, v.outside(offset, length)
	}
	return inPieces(offset, length, func(from, to int64, whole bool) error {
		if whole {
			v.changing.RLock()
			defer v.changing.RUnlock()
			return send(from, to)
		}
		v.changing.Lock()
		defer v.changing.Unlock()
		var sector [sectorBytes]byte
		start := from - from%sectorBytes
		if _, err := v.nbd.ReadAt(sector[:], start); err != nil {
			return err
		}
		edit(sector[from-start:to-start], from)
		_, err := v.nbd.WriteAt(sector[:], start)
		return err
	})
}

func (v *Volume) outside(offset, length int64) error {
	return fmt.Errorf("%d bytes at %d are not inside the volume's %d: %w", length, offset, v.Size(), syscall.EINVAL)
}

// inPieces cuts a range into whole sectors and the parts of one before and after them.
func inPieces(offset, length int64, visit func(from, to int64, whole bool) error) (done int64, err error) {
	for end := offset + length; done < length; {
		from := offset + done
		to, whole := end-end%sectorBytes, from%sectorBytes == 0 && end-from >= sectorBytes
		if !whole {
			to = min(end, from-from%sectorBytes+sectorBytes)
		}
		if err := visit(from, to, whole); err != nil {
			return done, err
		}
		done = to - offset
	}
	return done, nil
}
