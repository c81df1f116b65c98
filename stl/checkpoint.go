package stl

import (
	"errors"
	"sync"
	"time"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/metadata"
)

const (
	// takeBytes is how much of the map is copied in one turn.
	takeBytes = 2 << 20
	// pageOverhead is what a page counts for in a batch, beside its data.
	pageOverhead = 64
)

// checkpointer copies the map's changed pages to the store. It takes them in
// turns, each right after a commit, and no turn waits for the store.
type checkpointer struct {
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

func (c *checkpointer) init(state *ondisk.State, options Options) {
	c.store, c.stored, c.at = options.Store, new(state.Checkpoint), time.Now()
	if state.Rebuilt != nil && !options.ReadOnly {
		c.startOver()
	}
}

// startOver sets aside what the store holds, now or else at the next checkpoint.
func (c *checkpointer) startOver() {
	c.stored, c.setAside = nil, c.store != nil && c.store.SetAside() != nil
}

// Checkpoint brings the store up to date. A failure harms nothing, and the next
// call makes up for it. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Checkpoint() error {
	v.checkpoints.mu.Lock()
	defer v.checkpoints.mu.Unlock()
	return v.checkpoint(v.inTurn)
}

func (v *Volume) checkpoint(inTurn func(func() error) error) error {
	c := &v.checkpoints
	if c.store == nil {
		return nil
	}
	run := checkpointRun{extents: v.table.extents, commits: v.commits, volume: v.media.Volume, inTurn: inTurn}
	if err := inTurn(func() error {
		// No record before the checkpoint may still be needed for the writes that it carries.
		err := v.placeAll()
		run.start = v.commits.journal.Mark()
		return err
	}); err != nil {
		return err
	}
	err := c.save(run)
	if errors.Is(err, metadata.ErrDiverged) {
		v.log.Warn().Err(err).Msg("Badger's folder no longer holds the last checkpoint, so the whole map is saved again")
		c.stored, c.setAside = nil, true
		err = c.save(run)
	}
	c.stateMu.Lock()
	defer c.stateMu.Unlock()
	if err != nil && c.err == nil {
		v.log.Warn().Err(err).Msg("checkpoints are failing; I/O goes on, and they resume by themselves")
	} else if err == nil && c.err != nil {
		v.log.Info().Msg("checkpoints have resumed")
	}
	if c.err = err; err == nil {
		c.at = time.Now()
	}
	return err
}

// save stores the pages that have changed, or all of them if the store is empty.
func (c *checkpointer) save(run checkpointRun) error {
	if c.setAside {
		if err := c.store.SetAside(); err != nil {
			return err
		}
		c.setAside = false
	}
	if c.stored == nil {
		if err := run.inTurn(func() error { run.extents.MarkAllDirty(); return nil }); err != nil {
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
		_ = run.inTurn(run.putBack) // a volume that has failed takes no more checkpoints
		return err
	}
	c.stored = &run.last
	return nil
}

// checkpointRun is one pass over the pages.
type checkpointRun struct {
	extents *extent.Map
	commits *committer
	volume  ondisk.ID
	inTurn  func(func() error) error
	// from is the record of the last whole checkpoint, and start that of this one.
	from, start, upto metadata.Mark
	last              metadata.Checkpoint
	cursor            int
	ended             bool
	taken             []int // bounded by the number of pages
	pages             []metadata.Page
	buf               []byte
}

func (r *checkpointRun) take() error {
	if err := r.commits.commit(); err != nil {
		return err
	}
	table := r.extents
	r.upto, r.buf = r.commits.journal.Mark(), r.buf[:0]
	for r.cursor = table.NextDirty(r.cursor); r.cursor < table.Pages() && len(r.buf)+len(r.pages)*pageOverhead < takeBytes; r.cursor = table.NextDirty(r.cursor) {
		from := len(r.buf)
		r.buf = table.TakePage(r.buf, r.cursor)
		r.pages, r.taken = append(r.pages, metadata.Page{Number: r.cursor, Data: r.buf[from:]}), append(r.taken, r.cursor)
	}
	r.ended = r.cursor == table.Pages()
	return nil
}

func (r *checkpointRun) next() (batch []metadata.Page, c metadata.Checkpoint, last bool, err error) {
	if len(r.pages) == 0 {
		if err = r.inTurn(r.take); err != nil {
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

func (r *checkpointRun) putBack() error {
	for _, page := range r.taken {
		r.extents.MarkDirty(page)
	}
	return nil
}
