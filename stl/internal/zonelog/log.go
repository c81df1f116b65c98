// Package zonelog is the log on the zones: the map, the free space, the open
// zones and the commit. It decides nothing about cleaning or caching.
package zonelog

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/mapped"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/stl/internal/staging"
	"stld/stl/internal/tuning"
	"stld/zbd"
)

const blockSize = zbd.BlockSize

// ErrClosed is the error of every call after Close.
var ErrClosed = fmt.Errorf("the volume is closed: %w", syscall.ESHUTDOWN)

// Shortage is the error of a change that has to wait for cleaning. It may be tried again, and does not fail the log.
type Shortage string

// What can run short.
const (
	NoFreeSpace Shortage = "no zone has free space"
	MapFull     Shortage = "the map is full"
	CacheFull   Shortage = "the cache is full"
)

func (s Shortage) Error() string { return string(s) }

// Config is what a log is made of. The log owns all of it from then on.
type Config struct {
	// State is as of the journal's last record. The journal is nil on a read-only volume.
	State   *ondisk.State
	Journal *ondisk.Journal
	Staged  *staging.Buffer
	IO      *blockio.IO
	Tuning  *tuning.Values
	Logger  zerolog.Logger
	// Frozen, if set, is the fault that keeps the journal from being written.
	Frozen error
}

// table says where each block's newest data is: in the staging buffer, or else where the map puts it.
type table struct {
	// mu is never held across I/O. Only a Tx changes the map, and so reads it without.
	mu      sync.RWMutex
	extents *extent.Map
	staged  *staging.Buffer
	failure error // why the log takes no more changes
	// A run ends in three steps, which refuse clients' changes, all changes, and reads too.
	ended, sealed, closed bool

	media *ondisk.Media
	units *ondisk.Units
	io    *blockio.IO
	pins  pins
}

// Log may be used from many goroutines. Reads, and writes that fit in the staging buffer,
// never wait for a device that works for another. All other changes go through Update.
type Log struct {
	table    *table
	logger   zerolog.Logger
	readOnly bool
	// writer is the lock of tx. Those who wait get it in order of arrival.
	writer chan struct{}
	tx     *Tx
}

// Tx is the right to change the log, for the length of one Update. Its changes take effect
// at once, and are durable after the next commit.
type Tx struct {
	*table
	space   *space.Space
	journal *ondisk.Journal
	tuning  *tuning.Values
	logger  zerolog.Logger

	changes
	openUnits
	commits
	reserve
}

// New derives the free space from the map. Segments are not handed out until OfferSegments.
func New(c Config) *Log {
	state := c.State
	t := &table{extents: state.Map, staged: c.Staged, failure: c.Frozen, media: state.Media, units: &state.Units, io: c.IO}
	t.pins.released.L = &t.pins.mu
	tx := &Tx{table: t, space: space.New(t.units, state.Checksums), journal: c.Journal, tuning: c.Tuning, logger: c.Logger}
	tx.settled, tx.carried = state.Settled, state.Settled+uint64(len(state.Carried))
	tx.victim, tx.zoneBlocks, tx.placer = -1, int64(tx.space.Capacity(0)), placer.New(state.BandBlocks)
	for unit, held := range state.Census {
		tx.space.Add(extent.Extent{Count: held.Live, Place: t.units.Place(unit)})
		if t.Salt(unit) == 0 {
			tx.unchecked += int64(held.Live)
		}
	}
	tx.stuck = map[int]bool{}
	tx.offerZones()
	return &Log{table: t, logger: c.Logger, readOnly: c.Journal == nil, writer: make(chan struct{}, 1), tx: tx}
}

// Map must not be changed but through the Tx.
func (tx *Tx) Map() *extent.Map { return tx.extents }

// Space must not be changed but through the Tx.
func (tx *Tx) Space() *space.Space { return tx.space }

// Staged must not be changed but through the Tx. Clients add to it meanwhile, so only its numbered writes may be read.
func (tx *Tx) Staged() *staging.Buffer { return tx.staged }

// Units is the layout.
func (tx *Tx) Units() *ondisk.Units { return tx.units }

// Placer follows the streams that have open zones.
func (tx *Tx) Placer() *placer.Placer { return tx.placer }

// Salt is that of a unit's checksums, or 0 if it has none.
func (t *table) Salt(unit int) uint32 { return t.extents.Note(ondisk.SaltNote(unit)) }

// Update runs a change by itself. An error other than a Shortage fails the log, and is returned as EIO.
func (l *Log) Update(change func(*Tx) error) error {
	l.writer <- struct{}{}
	return l.update(change)
}

// TryUpdate is Update unless that would have to wait. Then it does nothing.
func (l *Log) TryUpdate(change func(*Tx) error) error {
	select {
	case l.writer <- struct{}{}:
		return l.update(change)
	default:
		return nil
	}
}

func (l *Log) update(change func(*Tx) error) error {
	defer func() { <-l.writer }()
	if err := l.Unwritable(); err != nil {
		return err
	}
	err := change(l.tx)
	if _, short := errors.AsType[Shortage](err); short || err == nil {
		return err
	}
	return l.Fail(err)
}

// Inspect is Update for what writes nothing, and so also works on a log that is read-only or has failed.
func (l *Log) Inspect(look func(*Tx)) {
	l.writer <- struct{}{}
	defer func() { <-l.writer }()
	look(l.tx)
}

// View shows the map and the staging buffer, without waiting for any device. It holds up all writes, so it must be brief.
func (l *Log) View(look func(*extent.Map, *staging.Buffer)) {
	l.table.mu.RLock()
	defer l.table.mu.RUnlock()
	look(l.table.extents, l.table.staged)
}

// ViewMap is View for the map alone.
func (l *Log) ViewMap(look func(*extent.Map)) {
	l.View(func(m *extent.Map, _ *staging.Buffer) { look(m) })
}

// Fail makes the log read-only, and returns the EIO for the request that met the cause.
func (l *Log) Fail(cause error) error {
	if errors.Is(cause, ErrClosed) {
		return ErrClosed
	}
	t := l.table
	t.mu.Lock()
	first := t.failure == nil && !t.closed
	if first {
		t.failure = cause
		t.staged.Disown()
	}
	t.mu.Unlock()
	if first {
		l.logger.Error().Err(cause).Msg("the volume is now read-only; fix the cause and restart stld")
	}
	return asEIO(cause)
}

func asEIO(cause error) error { return fmt.Errorf("%s: %w", cause.Error(), syscall.EIO) }

// ChecksumErrors counts the reads that met a wrong checksum twice.
func (l *Log) ChecksumErrors() int64 { return l.table.io.ChecksumErrors() }

// Failure is why the log has turned read-only, or nil.
func (l *Log) Failure() error {
	l.table.mu.RLock()
	defer l.table.mu.RUnlock()
	return l.table.failure
}

// Unwritable says why the log takes no change, or returns nil.
func (l *Log) Unwritable() error {
	l.table.mu.RLock()
	defer l.table.mu.RUnlock()
	return l.unwritable()
}

func (l *Log) unwritable() error {
	switch t := l.table; {
	case t.sealed || t.closed:
		return ErrClosed
	case t.failure != nil:
		return fmt.Errorf("the volume is read-only because %s: %w", t.failure.Error(), syscall.EROFS)
	case l.readOnly:
		return fmt.Errorf("the volume was opened read-only: %w", syscall.EROFS)
	}
	return nil
}

// EndWrites makes Stage refuse. What is staged can still be placed.
func (l *Log) EndWrites() {
	l.table.mu.Lock()
	defer l.table.mu.Unlock()
	l.table.ended = true
}

// Ended reports whether EndWrites has been called.
func (tx *Tx) Ended() bool {
	tx.mu.RLock()
	defer tx.mu.RUnlock()
	return tx.ended
}

// Close waits for the reads, and gives back the memory. It commits nothing. It returns EIO if the log failed while it was open.
func (l *Log) Close() (err error) {
	t := l.table
	l.writer <- struct{}{}
	defer func() { <-l.writer }()
	t.mu.Lock()
	closed := t.closed
	t.closed = true
	if t.failure != nil && !l.readOnly {
		err = asEIO(t.failure)
	}
	t.mu.Unlock()
	if closed {
		return nil
	}
	t.pins.await(everywhere)
	for _, c := range l.tx.copies {
		err = errors.Join(err, mapped.Unmap(c.buf))
	}
	return errors.Join(err, t.staged.Close(), t.io.Close())
}
