package stl

import (
	"sync"
	"time"

	"stld/metadata"
	"stld/recovery"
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
	mu       sync.Mutex
	from     metadata.Mark // of the last whole checkpoint
	setAside bool          // the store holds something else, which must go first

	stateMu sync.Mutex
	at      time.Time
	err     error
}

func (c *checkpointer) init(state *recovery.State, options Options) {
	c.from, c.at = state.Checkpoint.From, time.Now()
	c.setAside = state.Rebuilt != nil && options.Store != nil && !options.ReadOnly && options.Store.SetAside() != nil
}

// Checkpoint brings the store up to date. A failure harms nothing, and the next
// call makes up for it. Unless Options.Manual is set, the volume calls it by itself.
func (v *Volume) Checkpoint() error {
	v.checkpoints.mu.Lock()
	defer v.checkpoints.mu.Unlock()
	return v.checkpoint(v.inTurn)
}

func (v *Volume) checkpoint(inTurn func(func()) error) error {
	c, store := &v.checkpoints, v.options.Store
	if store == nil {
		return nil
	}
	run := checkpointRun{v: v, inTurn: inTurn}
	if err := inTurn(func() {
		// No record before the checkpoint may still be needed for the writes that it carries.
		v.destageAll()
		v.commit()
		run.start = v.commits.journal.Mark()
	}); err != nil {
		return err
	}
	var err error
	if c.setAside {
		err = store.SetAside()
		c.setAside = err != nil
	}
	if err == nil && run.start != c.from {
		err = store.Save(run.next)
	}
	if err == nil {
		c.from = run.start
	} else {
		_ = inTurn(run.putBack) // a volume that has failed takes no more checkpoints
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

// checkpointRun is one pass over the pages.
type checkpointRun struct {
	v           *Volume
	inTurn      func(func()) error
	start, upto metadata.Mark
	cursor      int
	ended       bool
	taken       []int // bounded by the number of pages
	pages       []metadata.Page
	buf         []byte
}

func (r *checkpointRun) take() {
	v, table := r.v, r.v.table
	if v.commit(); v.failure != nil {
		return
	}
	r.upto, r.buf = v.commits.journal.Mark(), r.buf[:0]
	for r.cursor = table.NextDirty(r.cursor); r.cursor < table.Pages() && len(r.buf)+len(r.pages)*pageOverhead < takeBytes; r.cursor = table.NextDirty(r.cursor) {
		from := len(r.buf)
		r.buf = table.TakePage(r.buf, r.cursor)
		r.pages, r.taken = append(r.pages, metadata.Page{Number: r.cursor, Data: r.buf[from:]}), append(r.taken, r.cursor)
	}
	r.ended = r.cursor == table.Pages()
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
	c = metadata.Checkpoint{Volume: r.v.media.Volume, From: r.v.checkpoints.from, Upto: r.upto}
	if last = r.ended && len(r.pages) == 0; last {
		c.From = r.start
	}
	return batch, c, last, nil
}

func (r *checkpointRun) putBack() {
	for _, page := range r.taken {
		r.v.table.MarkDirty(page)
	}
}
