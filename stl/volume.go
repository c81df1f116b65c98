// Package stl is the translation layer: it makes a zoned device a volume that
// can be read and written anywhere.
package stl

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/mapped"
	"stld/zbd"
)

const (
	blockSize = zbd.BlockSize
	// SectorSize is the unit of a request's offset and length.
	SectorSize = 512
)

var errClosed = fmt.Errorf("the volume is closed: %w", syscall.ESHUTDOWN)

// Volume is a block device on a zoned one. Its methods may be called from many
// goroutines. Errors wrap one syscall.Errno, and give their cause as text.
//
// A block's data is in the staging buffer, or else where the map puts it. Reads
// look there and go to the devices by themselves. Writes only copy into the
// staging buffer, but for those that continue a stream while the turn is free.
//
// Everything else (destaging, trimming, cleaning, committing) is a short job
// that runs in a turn. Turns are taken in order of arrival, by the request that
// needs the job or by the background. Only the turn uses the engine, so those jobs
// never race with each other; and no read, nor any write that finds room, waits
// for it. A job that returns an error turns the volume read-only.
type Volume struct {
	media   *ondisk.Media
	table   *table
	io      *blockio.IO
	plan    *cachePlan
	options Options
	log     zerolog.Logger
	copier
	counts counters

	// These are guarded by table.mu.
	partials []*partial
	bypassed [2]extent.Block // the range that the turn is changing for a client
	failure  error           // why the volume turned read-only
	closed   bool
	view     view
	debt     float64 // seconds of cleaning that writers owe

	turn chan struct{}
	*engine
	// stepping says that the turn is Step's. Its caller goes on by itself while there is work, and must not be woken when there is none.
	stepping bool

	partialRoom chan *partial
	readCache   *readCache // or nil
	checkpoints checkpointer
	background  background
	requests    atomic.Uint64
	unflushed   atomic.Int64 // blocks written since the last call of Flush
}

// Size is the volume's length in bytes.
func (v *Volume) Size() int64 { return int64(v.table.extents.Blocks()) * blockSize }

// ID is the volume's identity.
func (v *Volume) ID() string { return v.media.Volume.String() }

// ReadOnly reports whether the volume refuses writes: by its options, or since a failure.
func (v *Volume) ReadOnly() bool {
	v.table.mu.RLock()
	defer v.table.mu.RUnlock()
	return v.options.ReadOnly || v.failure != nil
}

// begin checks a request's range.
func (v *Volume) begin(offset, length int64) error {
	v.requests.Add(1)
	if offset < 0 || length < 0 || offset > v.Size()-length || (offset|length)%SectorSize != 0 {
		return fmt.Errorf("%d bytes at %d are not whole sectors of %d bytes inside the volume's %d: %w",
			length, offset, SectorSize, v.Size(), syscall.EINVAL)
	}
	return nil
}

// unwritable says why the volume takes no change. The caller has table.mu or the turn.
func (v *Volume) unwritable() error {
	switch {
	case v.closed:
		return errClosed
	case v.failure != nil:
		return fmt.Errorf("the volume is read-only because %s: %w", v.failure.Error(), syscall.EROFS)
	case v.options.ReadOnly:
		return fmt.Errorf("the volume was opened read-only: %w", syscall.EROFS)
	}
	return nil
}

// inTurn waits for a turn and runs job in it.
func (v *Volume) inTurn(job func() error) error {
	v.turn <- struct{}{}
	return v.useTurn(job)
}

// useTurn runs job in the turn that the caller has taken, and ends the turn.
func (v *Volume) useTurn(job func() error) error {
	defer func() { <-v.turn }()
	if err := v.unwritable(); err != nil {
		return err
	}
	return v.run(job)
}

// run does a job for the holder of the turn.
func (v *Volume) run(job func() error) error {
	if err := job(); err != nil {
		v.table.mu.Lock()
		v.failure = err
		v.table.staged.Disown()
		v.table.mu.Unlock()
		v.log.Error().Err(err).Msg("the volume is now read-only; fix the cause and restart stld")
	}
	v.publish()
	return v.failed()
}

// failed returns EIO once the volume has failed. The caller has table.mu or the turn.
func (v *Volume) failed() error {
	if v.failure != nil && !v.options.ReadOnly {
		return fmt.Errorf("%s: %w", v.failure.Error(), syscall.EIO)
	}
	return nil
}

// Flush returns when every write and trim that has returned is durable.
// Flushes that wait together share one commit.
func (v *Volume) Flush() error {
	v.requests.Add(1)
	v.counts.flushes.Add(1)
	v.unflushed.Store(0)
	v.table.mu.RLock()
	if v.closed {
		v.table.mu.RUnlock()
		return errClosed
	}
	wanted, failed := v.table.staged.Head(), v.failed()
	needless := v.options.ReadOnly || v.view.durable >= wanted && !v.view.bypassed
	v.table.mu.RUnlock()
	if failed != nil || needless {
		return failed
	}
	return v.inTurn(func() error {
		if v.commits.durable() >= wanted && !v.commits.bypassed {
			return nil
		}
		head := v.table.staged.Head()
		if !v.commits.canCarry(head) {
			if err := v.destager.destage(head); err != nil {
				return err
			}
		}
		return v.commits.flush(head)
	})
}

// placeAll leaves nothing staged, and the map durable.
func (v *Volume) placeAll() error {
	if err := v.destager.destageAll(); err != nil {
		return err
	}
	return v.commits.commit()
}

// Close makes everything durable, checkpoints, and ends the volume. It leaves the devices open.
func (v *Volume) Close() error {
	v.background.stop()
	v.checkpoints.mu.Lock()
	defer v.checkpoints.mu.Unlock()
	v.turn <- struct{}{}
	defer func() { <-v.turn }()
	if v.closed {
		return nil
	}
	v.table.mu.Lock()
	v.closed = true
	v.table.mu.Unlock()
	if !v.options.ReadOnly && v.failure == nil && v.run(v.destager.destageAll) == nil && v.run(v.commits.seal) == nil {
		_ = v.checkpoint(v.run) // a failure is logged, and costs the next start only time
	}
	return errors.Join(v.failed(), v.release())
}

// release gives back the memory of a volume, however far it was opened.
func (v *Volume) release() (err error) {
	if v.table != nil {
		v.table.awaitReaders()
		err = v.table.staged.Close()
	}
	if v.io != nil {
		err = errors.Join(err, v.io.Close())
	}
	if v.engine != nil {
		err = errors.Join(err, mapped.Unmap(v.scratch))
	}
	return err
}
