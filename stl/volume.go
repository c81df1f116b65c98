// Package stl is the translation layer: it makes a zoned device a volume that
// can be read and written anywhere.
package stl

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/rs/zerolog"

	"stld/metadata"
	"stld/recovery"
	"stld/stl/internal/policy"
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
// A block's data is in the first of these that has it: the staging buffer, an
// extent, its band's zones. Reads look there and go to the devices by
// themselves. Writes only copy into the staging buffer, but for those that
// continue a stream while the turn is free.
//
// Everything else (destaging, trimming, cleaning, committing) is a short job
// that runs in a turn. Turns are taken in order of arrival, by the request that
// needs the job or by the background. Only the turn changes the map, the policy,
// the slots and the zones, so those jobs never race with each other; and no read,
// nor any write that finds room, waits for it.
type Volume struct {
	media   *recovery.Media
	options Options
	log     zerolog.Logger
	hollow  bool // the device keeps no data, so none is copied
	counts  counters

	// mu is never held across I/O. The turn changes what it guards, and so reads it without.
	mu       sync.RWMutex
	table    *metadata.Map
	staging  *staging
	partials []*partial
	bypassed [2]metadata.Block // the range that the turn is changing for a client
	readers  *sync.WaitGroup   // of the reads that have looked at the map since it was last swapped
	failure  error             // why the volume turned read-only
	closed   bool
	view     view
	debt     float64 // seconds of cleaning that writers owe

	turn        chan struct{}
	oldReaders  *sync.WaitGroup
	policy      policy.Policy
	traits      policy.Traits
	slots       *slots
	zones       *zones
	limits      limits
	commits     committer
	destager    destager
	streams     streams
	rewriter    rewriter
	cleaner     cleaner
	gather      gather
	scratch     []byte // the memory of the three buffers above
	partialRoom chan *partial

	readCache   *readCache
	checkpoints checkpointer
	background  background
	requests    atomic.Uint64
	unflushed   atomic.Int64 // blocks written since the last call of Flush
}

// Size is the volume's length in bytes.
func (v *Volume) Size() int64 { return int64(v.table.Blocks()) * blockSize }

// ID is the volume's identity.
func (v *Volume) ID() string { return v.media.Volume.String() }

// ReadOnly reports whether the volume refuses writes: by its options, or since a failure.
func (v *Volume) ReadOnly() bool {
	v.mu.RLock()
	defer v.mu.RUnlock()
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

// unwritable says why the volume takes no change. The caller has mu or the turn.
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
func (v *Volume) inTurn(job func()) error {
	v.turn <- struct{}{}
	return v.useTurn(job)
}

// useTurn runs job in the turn that the caller has taken, and ends the turn.
func (v *Volume) useTurn(job func()) error {
	defer func() { <-v.turn }()
	if err := v.unwritable(); err != nil {
		return err
	}
	job()
	v.publish()
	return v.failed()
}

// failed returns EIO once the volume has failed. The caller has mu or the turn.
func (v *Volume) failed() error {
	if v.failure != nil {
		return fmt.Errorf("%s: %w", v.failure.Error(), syscall.EIO)
	}
	return nil
}

// fail turns the volume read-only for good, unless err is nil. Jobs then stop
// changing things, so that reads stay right. It reports whether all is still well.
func (v *Volume) fail(err error) (well bool) {
	if err != nil && v.failure == nil {
		v.mu.Lock()
		v.failure = err
		v.staging.disown()
		v.mu.Unlock()
		v.log.Error().Err(err).Msg("the volume is now read-only; mend the cause and restart stld")
	}
	return v.failure == nil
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
	v.mu.Lock()
	v.closed = true
	v.mu.Unlock()
	if !v.options.ReadOnly && v.failure == nil {
		v.destageAll()
		v.seal()
		// A failed checkpoint is logged, and costs the next start only time.
		_ = v.checkpoint(func(job func()) error { job(); return v.failed() })
	}
	return errors.Join(v.failed(), v.release())
}

// release gives back the volume's memory.
func (v *Volume) release() error {
	v.awaitReaders()
	return errors.Join(v.staging.unmap(), unmap(v.scratch))
}

// copyData is copy, unless the device keeps no data.
func (v *Volume) copyData(dst, src []byte) {
	if !v.hollow {
		copy(dst, src)
	}
}

func (v *Volume) clearData(p []byte) {
	if !v.hollow {
		clear(p)
	}
}

// blocksOf returns count blocks of buf, from block at.
func blocksOf(buf []byte, at, count int32) []byte {
	return buf[int(at)*blockSize : int(at+count)*blockSize]
}
