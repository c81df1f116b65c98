// Package checkpoint copies the map's changed pages to the store.
package checkpoint

import (
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"stld/internal/ondisk"
	"stld/metadata"
	"stld/stl/internal/zonelog"
)

const (
	// takeBytes is how much of the map is copied in one update of the log.
	takeBytes = 2 << 20
	// pageOverhead is what a page counts for in a batch, beside its data.
	pageOverhead = 64
)

// Update runs a change of the log, and any cleaning that it has to wait for.
type Update func(change func(*zonelog.Tx) error) error

// Checkpointer takes the pages in batches, each right after a commit. No update of the log waits for the store.
type Checkpointer struct {
	volume ondisk.ID
	log    zerolog.Logger

	mu    sync.Mutex
	store metadata.Store // or nil
	// stored is what the store is known to hold. It is nil if that is nothing, or if it must be set aside.
	stored   *metadata.Checkpoint
	setAside bool

	stateMu sync.Mutex
	at      time.Time
	err     error
}

// provingStore can make sure that it still holds what it was last given. metadata.Folder is one.
type provingStore interface {
	SaveOnto(base *metadata.Checkpoint, next func() ([]metadata.Page, metadata.Checkpoint, bool, error)) error
}

// New goes on from what recovery found in the store, which may be nil.
func New(store metadata.Store, state *ondisk.State, log zerolog.Logger) *Checkpointer {
	return &Checkpointer{volume: state.Volume, log: log, store: store, stored: new(state.Checkpoint), at: time.Now()}
}

// Last returns when the store was last known to be up to date, and why the last try failed.
func (c *Checkpointer) Last() (time.Time, error) {
	c.stateMu.Lock()
	defer c.stateMu.Unlock()
	return c.at, c.err
}

// StartOver sets aside what the store holds, now or else at the next checkpoint.
func (c *Checkpointer) StartOver() {
	c.stored, c.setAside = nil, c.store != nil && c.store.SetAside() != nil
}

// Run brings the store up to date. A failure harms nothing, and the next call makes up for it.
// PlaceAll must leave nothing staged, and the map durable.
func (c *Checkpointer) Run(update Update, placeAll func(*zonelog.Tx) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.store == nil {
		return nil
	}
	run := pass{volume: c.volume, update: update}
	if err := update(func(tx *zonelog.Tx) error {
		// No record before the checkpoint may still be needed for the writes that it carries.
		err := placeAll(tx)
		run.start = tx.Mark()
		return err
	}); err != nil {
		return err
	}
	err := c.save(run)
	if errors.Is(err, metadata.ErrDiverged) {
		c.log.Warn().Err(err).Msg("Badger's folder no longer holds the last checkpoint, so the whole map is saved again")
		c.stored, c.setAside = nil, true
		err = c.save(run)
	}
	c.stateMu.Lock()
	defer c.stateMu.Unlock()
	if err != nil && c.err == nil {
		c.log.Warn().Err(err).Msg("checkpoints are failing; I/O goes on, and they resume by themselves")
	} else if err == nil && c.err != nil {
		c.log.Info().Msg("checkpoints have resumed")
	}
	if c.err = err; err == nil {
		c.at = time.Now()
	}
	return err
}

// save stores the pages that have changed, or all of them if the store is empty.
func (c *Checkpointer) save(run pass) error {
	if c.setAside {
		if err := c.store.SetAside(); err != nil {
			return err
		}
		c.setAside = false
	}
	if c.stored == nil {
		if err := run.update(func(tx *zonelog.Tx) error { tx.Map().MarkAllDirty(); return nil }); err != nil {
			return err
		}
	} else if run.from = c.stored.From; run.from == run.start {
		return nil
	}
	var err error
	if store, proves := c.store.(provingStore); proves {
		err = store.SaveOnto(c.stored, run.next)
	} else {
		err = c.store.Save(run.next)
	}
	if err != nil {
		// If some batches were stored, the next save finds that out and starts over.
		if run.update(run.putBack) != nil { // the volume is closing
			c.stored, c.setAside = nil, true
		}
		return err
	}
	c.stored = &run.last
	return nil
}

// pass is one pass over the pages.
type pass struct {
	volume ondisk.ID
	update Update
	// from is the record of the last whole checkpoint, and start that of this one.
	from, start, upto metadata.Mark
	last              metadata.Checkpoint
	cursor            int
	ended             bool
	taken             []int // bounded by the number of pages
	pages             []metadata.Page
	buf               []byte
}

func (r *pass) take(tx *zonelog.Tx) error {
	if err := tx.Commit(); err != nil {
		return err
	}
	table := tx.Map()
	r.upto, r.buf = tx.Mark(), r.buf[:0]
	for r.cursor = table.NextDirty(r.cursor); r.cursor < table.Pages() && len(r.buf)+len(r.pages)*pageOverhead < takeBytes; r.cursor = table.NextDirty(r.cursor) {
		from := len(r.buf)
		r.buf = table.TakePage(r.buf, r.cursor)
		r.pages, r.taken = append(r.pages, metadata.Page{Number: r.cursor, Data: r.buf[from:]}), append(r.taken, r.cursor)
	}
	r.ended = r.cursor == table.Pages()
	return nil
}

func (r *pass) next() (batch []metadata.Page, c metadata.Checkpoint, last bool, err error) {
	if len(r.pages) == 0 {
		if err = r.update(r.take); err != nil {
			return nil, c, false, err
		}
	}
	n := 0
	for bytes := 0; n < len(r.pages) && bytes < metadata.MaxBatchBytes; n++ {
		bytes += len(r.pages[n].Data) + pageOverhead
	}
	batch, r.pages = r.pages[:n], r.pages[n:]
	c = metadata.Checkpoint{Volume: r.volume, From: r.from, Upto: r.upto}
	if last = r.ended && len(r.pages) == 0; last {
		c.From = r.start
	}
	r.last = c
	return batch, c, last, nil
}

func (r *pass) putBack(tx *zonelog.Tx) error {
	for _, page := range r.taken {
		tx.Map().MarkDirty(page)
	}
	return nil
}
