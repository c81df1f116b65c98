// Package stl is the translation layer: it makes a zoned device a volume that
// can be read and written anywhere.
package stl

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/checkpoint"
	"stld/stl/internal/destage"
	"stld/stl/internal/readcache"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/schedule"
	"stld/stl/internal/scrub"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

const (
	blockSize = zbd.BlockSize
	// SectorSize is the unit of a request's offset and length.
	SectorSize = 512
)

// Volume is a block device on a zoned one. Its methods may be called from many
// goroutines. Errors wrap one syscall.Errno, and give their cause as text.
//
// Reads go to the devices by themselves, and writes only copy into the staging buffer. What
// changes the map is a short update of the log, made by the request that needs it or by the
// background. Cleaning reads between such updates, when the scheduler gives it the disk.
type Volume struct {
	media   *ondisk.Media
	options Options
	tuning  *tuning.Values
	plan    *cachePlan
	counts  counters

	log                *zonelog.Log
	schedule           *schedule.Scheduler // nil without a clock
	destager           *destage.Destager
	reclaimer          *reclaim.Reclaimer
	scrubber           *scrub.Scrubber
	cleaner, scrubbing *worker
	readCache          *readcache.Cache // or nil
	checkpoints        *checkpoint.Checkpointer
	background         background
	closing            sync.Once

	// mu is never held across I/O. It is taken before the log's own.
	mu       sync.RWMutex
	partials []*partial
	bypassed [2]extent.Block // the range that a trim or a direct write is changing
	view     view

	debt, smallDebt debt

	freePartials chan *partial
	untidy       atomic.Bool  // a client has changed something since an idle disk last had nothing to do
	earlyPads    atomic.Int32 // since the last call of Flush
	unflushed    atomic.Int64 // blocks written since the last call of Flush
}

// Size is the volume's length in bytes.
func (v *Volume) Size() int64 { return int64(v.media.Bands) * int64(v.media.BandBlocks) * blockSize }

// ID is the volume's identity.
func (v *Volume) ID() string { return v.media.Volume.String() }

// ReadOnly reports whether the volume refuses writes: by its options, or since a failure.
func (v *Volume) ReadOnly() bool { return v.options.ReadOnly || v.log.Failure() != nil }

// begin checks a request's range.
func (v *Volume) begin(offset, length int64) error {
	if offset < 0 || length < 0 || offset > v.Size()-length || (offset|length)%SectorSize != 0 {
		return fmt.Errorf("%d bytes at %d are not whole sectors of %d bytes inside the volume's %d: %w",
			length, offset, SectorSize, v.Size(), syscall.EINVAL)
	}
	return nil
}

// bandEnd is the end of the band that lies some bands after that of a block.
func (v *Volume) bandEnd(b extent.Block, bands int) extent.Block {
	band := extent.Block(v.media.BandBlocks)
	return (b/band + extent.Block(bands)) * band
}

// update runs a change of the log, and any cleaning that it has to wait for.
func (v *Volume) update(change func(*zonelog.Tx) error) error {
	defer v.wakeIfNeeded()
	return v.persist(v.log.Update, change)
}

// persist makes the first try of a change through try. While the change meets a shortage, it cleans and runs it again.
func (v *Volume) persist(try checkpoint.Update, change func(*zonelog.Tx) error) error {
	for ; ; try = v.log.Update {
		err := try(func(tx *zonelog.Tx) error {
			defer v.publish(tx)
			return change(tx)
		})
		shortage, short := errors.AsType[zonelog.Shortage](err)
		if !short {
			return err
		}
		if _, err := v.run(v.cleaning(schedule.Owed, v.reclaimer.Relieve(shortage))); err != nil {
			return err
		}
	}
}

// Flush returns when every write and trim that has returned is durable.
// Flushes that wait together share one commit.
func (v *Volume) Flush() error {
	v.schedule.Begin(schedule.Flush, 0)
	defer v.schedule.End(schedule.Flush)
	v.counts.flushes.Add(1)
	v.unflushed.Store(0)
	v.earlyPads.Store(0)
	wanted := v.log.Staging().Head
	switch err := v.log.Unwritable(); {
	case errors.Is(err, zonelog.ErrClosed):
		return err
	case v.options.ReadOnly:
		return nil
	case err != nil:
		return fmt.Errorf("%s: %w", v.log.Failure().Error(), syscall.EIO)
	case v.seen().durability.Covers(wanted):
		return nil
	}
	head := uint64(0)
	return v.update(func(tx *zonelog.Tx) error {
		if tx.Durability().Covers(wanted) {
			return nil
		}
		head = cmp.Or(head, tx.Staged().Head()) // later writes must not keep a flush that waits for space from ending
		if !tx.CanCarry(head) {
			if err := v.destager.Below(tx, head); err != nil {
				return err
			}
		}
		return tx.Flush(head)
	})
}

// placeAll returns a change that leaves nothing staged of what is there at its first try, and the map durable.
func (v *Volume) placeAll() func(*zonelog.Tx) error {
	head := uint64(0)
	return func(tx *zonelog.Tx) error {
		head = max(cmp.Or(head, tx.Staged().Head()), tx.Durability().Writes)
		if err := v.destager.Below(tx, head); err != nil {
			return err
		}
		return tx.Commit()
	}
}

// Checkpoint brings the store up to date. A failure harms nothing, and the next
// call makes up for it. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Checkpoint() error { return v.checkpoints.Run(v.update, v.placeAll()) }

// Close makes everything durable, checkpoints, and ends the volume. It leaves the devices open.
func (v *Volume) Close() (err error) {
	v.closing.Do(func() {
		v.background.stop()
		v.log.EndWrites()
		if v.update(v.destager.All) == nil && v.update((*zonelog.Tx).Seal) == nil {
			_ = v.checkpoints.Run(v.inspect, v.placeAll()) // a failure is logged, and costs the next start only time
		}
		err = v.log.Close()
	})
	return err
}

// inspect runs a change that has nothing left to write.
func (v *Volume) inspect(change func(*zonelog.Tx) error) (err error) {
	v.log.Inspect(func(tx *zonelog.Tx) { err = change(tx) })
	return err
}
