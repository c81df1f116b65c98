package checkpoint

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"stld/internal/ondisk"
	"stld/metadata"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// rig is a checkpointer and its store.
type rig struct {
	*logtest.Rig
	*Checkpointer
	t      *testing.T
	logged bytes.Buffer

	checkpoint     metadata.Checkpoint
	pages          map[int][]byte
	saves, emptied int
	// beforeBatch is called with each batch in hand. Its error ends the save.
	beforeBatch func() error
}

func newRig(t *testing.T) *rig {
	r := &rig{Rig: logtest.New(t), t: t, pages: map[int][]byte{}, beforeBatch: func() error { return nil }}
	r.Checkpointer = New(r, r.State, zerolog.New(&r.logged))
	r.StartOver()
	r.Append(placer.Bulk, 0, 5)
	r.Must(r.run())
	return r
}

func (r *rig) run() error { return r.Run(r.Log.Update, (*zonelog.Tx).Commit) }

func (r *rig) SetAside() error {
	clear(r.pages)
	r.emptied++
	return nil
}

func (r *rig) Save(next func() ([]metadata.Page, metadata.Checkpoint, bool, error)) error {
	for r.saves++; ; {
		pages, c, last, err := next()
		if err := errors.Join(err, r.beforeBatch()); err != nil {
			return err
		}
		if durable := r.AfterCut().Mark; c.Upto.Seq > durable.Seq {
			r.t.Errorf("the checkpoint is at record %d, and the journal at %d", c.Upto.Seq, durable.Seq)
		}
		for _, p := range pages {
			r.pages[p.Number] = slices.Clone(p.Data)
		}
		if r.checkpoint = c; last {
			return nil
		}
	}
}

func (r *rig) Load(accept func(metadata.Checkpoint) error, load func(metadata.Page) error) error {
	err := accept(r.checkpoint)
	for _, number := range slices.Sorted(maps.Keys(r.pages)) {
		if err == nil && len(r.pages[number]) > 0 {
			err = load(metadata.Page{Number: number, Data: r.pages[number]})
		}
	}
	return err
}

// expectUsable checks that a start would take the map from the store.
func (r *rig) expectUsable() {
	r.t.Helper()
	state, err := ondisk.Recover(ondisk.Disks{Zoned: r.Disk.Clone()}, r)
	if r.Must(err); state.Rebuilt != nil || state.Map.Digest() != r.Tx.Map().Digest() {
		r.t.Errorf("the store does not give the map: %v", state.Rebuilt)
	}
}

func TestOnlyAChangeIsSaved(t *testing.T) {
	r := newRig(t)
	if r.Must(r.run()); r.saves != 1 {
		t.Errorf("%d saves", r.saves)
	}
	r.Append(placer.Bulk, 100, 5)
	if r.Must(r.run()); r.checkpoint.From != r.Tx.Mark() {
		t.Errorf("%+v is not at %+v", r.checkpoint, r.Tx.Mark())
	}
	r.expectUsable()
}

func TestTheLogIsFreeWhileTheStoreWorks(t *testing.T) {
	r := newRig(t)
	r.Trim(0, 1)
	updated := false
	r.beforeBatch = func() error {
		return r.Log.TryUpdate(func(tx *zonelog.Tx) error {
			updated = true
			r.Append(placer.Bulk, 200, 1)
			return tx.Commit()
		})
	}
	if r.Must(r.run()); !updated {
		t.Error("an update would have waited for the store")
	}
	r.expectUsable()
}

func TestTheNextCheckpointMakesUpForAFailure(t *testing.T) {
	r, full := newRig(t), errors.New("no space")
	r.Append(placer.Bulk, 100, 5)
	r.beforeBatch = func() error { return full }
	for range 2 {
		if err := r.run(); !errors.Is(err, full) || r.Log.Failure() != nil {
			t.Fatal(err, r.Log.Failure())
		}
	}
	if _, err := r.Last(); !errors.Is(err, full) || strings.Count(r.logged.String(), `"warn"`) != 1 {
		t.Errorf("%v, and the log has %q", err, &r.logged)
	}
	r.beforeBatch = func() error { return nil }
	r.Must(r.run())
	if _, err := r.Last(); err != nil {
		t.Error(err)
	}
	r.expectUsable()
}

func TestAStoreThatHasDivergedGetsTheWholeMap(t *testing.T) {
	r := newRig(t)
	r.Trim(0, 1) // only the first trim changes the page of the notes
	r.Must(r.run())
	r.Trim(1, 1)
	before := r.emptied
	r.beforeBatch = func() error {
		if r.emptied == before {
			return metadata.ErrDiverged
		}
		return nil
	}
	r.Must(r.run())
	r.expectUsable()
}
