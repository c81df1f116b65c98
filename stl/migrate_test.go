package stl

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/stl/internal/staging"
)

// oldWriter fills a volume of format 1 through the released interface, as the first release would.
type oldWriter struct {
	*rig
	state      *recovery.State
	journal    *recovery.Journal
	zone, slot int
}

// data enters a write in the model, and returns its bytes.
func (w *oldWriter) data(block metadata.Block, count int32) []byte {
	w.version++
	offset, length := int64(block)*blockSize, int64(count)*blockSize
	w.change(offset, length, w.version, func() error { return nil })
	return stamped(offset, length, w.version)
}

// fillZone writes the start of a band to the next zone.
func (w *oldWriter) fillZone(band int, count int32) int32 {
	for !w.state.Usable(w.zone) {
		w.zone++
	}
	_, err := w.zoned.WriteAt(w.data(w.state.Map.Start(band), count), int64(w.zone)*w.zoned.Geometry().ZoneBytes)
	if w.must(err); count < w.state.BandBlocks && w.zoned.Geometry().MaxOpen > 0 {
		w.must(w.zoned.FinishZone(w.zone))
	}
	w.zone++
	return int32(w.zone - 1)
}

// cacheBlocks writes to the next slots, counted from the last, which the overflow area will want.
func (w *oldWriter) cacheBlocks(block metadata.Block, count int32) recovery.Ops {
	w.slot += int(count)
	slot := metadata.Place(w.state.ConventionalSlots + w.state.DeviceSlots - w.slot)
	w.must(w.state.WriteSlots(w.data(block, count), slot))
	return recovery.Ops{}.Set(metadata.Extent{Start: block, Count: count, Place: slot})
}

func (w *oldWriter) commit(c recovery.Commit) {
	w.must(errors.Join(c.Ops.Apply(w.state.Map), w.journal.Commit(c)))
	if w.journal.Full() {
		w.must(w.journal.Wrap(w.state.Map, c.Writes))
	}
}

// formatOld leaves a volume of format 1 as after a crash: with whole and short bands,
// rewrites under way, trims, a dirty cache and a write that only the journal has.
func (r *rig) formatOld() *oldWriter {
	_, err := recovery.Format(r.disks(), true)
	r.must(err)
	w := &oldWriter{rig: r}
	w.state, err = recovery.Recover(r.disks(), nil)
	r.must(err)
	w.journal, err = w.state.Resume(7)
	r.must(err)
	m, rewrites := w.state.Map, 0
	r.size = int64(m.Blocks()) * blockSize
	for band := range m.Bands() {
		h := metadata.Homeless()
		h.Len = m.BandBlocks() - r.random.Int32N(8)/7*r.random.Int32N(m.BandBlocks()-8)
		h.Zone = w.fillZone(band, h.Len)
		if r.random.IntN(4) == 0 && rewrites < 4 {
			h.NextLen = 1 + r.random.Int32N(h.Len-1)
			h.Next, rewrites = w.fillZone(band, h.NextLen), rewrites+1
		}
		ops := recovery.Ops{}.SetHome(band, h)
		at := m.Start(band) + metadata.Block(r.random.Int32N(m.BandBlocks()-3))
		switch r.random.IntN(3) {
		case 0:
			ops = append(ops, w.cacheBlocks(at, 1+r.random.Int32N(3))...)
		case 1:
			r.change(int64(at)*blockSize, 2*blockSize, 0, func() error { return nil })
			ops = ops.Set(metadata.Extent{Start: at, Count: 2, Place: metadata.Zeros})
		}
		w.commit(recovery.Commit{Ops: ops})
	}
	w.commit(recovery.Commit{Writes: []recovery.Write{{Start: 9, Data: w.data(9, 2)}}})
	clear(r.allowed)
	return w
}

func TestMigrationSurvivesACutAtEveryCommand(t *testing.T) {
	for _, s := range shapes {
		base := blankRig(t, s, "auto", seeded(t))
		base.formatOld()
		base.must(base.zoned.Flush())
		for _, base.settings.ReadOnly = range []bool{true, false} {
			base.untouched(base.expectSound)
		}
		for points, stopped := 0, true; stopped; points += pointStep() {
			r := base.fork(uint64(points))
			stopped = r.stopAfter(points, r.open)
			if !stopped && (r.Stats().DeviceWrittenBytes > 40*blockSize || r.Stats().MovedBytes > 0 || r.Size() != base.size) {
				t.Fatalf("%s: %+v", s.name, r.Stats())
			}
			r.cut()
			r.untouched(func() {
				r.settings.ReadOnly = true
				r.open()
				r.expectAll()
				r.close()
			})
			r.settings.ReadOnly = false
			r.open()
			r.expectAll()
			r.close()
			r.expectSound()
		}
		if log := base.logged.String(); !strings.Contains(log, "migrated") || strings.Contains(log, " damaged") {
			t.Fatal(log)
		}
	}
}

func TestMigratedVolumeGainsChecksumsAtItsOldSize(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, s := range shapes {
			r := blankRig(t, s, policy, seeded(t))
			r.formatOld()
			size := r.size
			r.open()
			if stats := r.Stats(); r.Size() != size || !stats.Checksums || stats.UncheckedBytes != stats.LiveBytes || (r.tx.Units().Overflow > 0) != (s.name == "overflowing") {
				t.Fatalf("%s: %+v", s.name, stats)
			}
			r.drain()
			if r.scrub(true); r.Stats().UncheckedBytes != 0 {
				t.Fatalf("%s: %+v", s.name, r.Stats())
			}
			r.expectAll()
			r.fill()
			r.restart()
			r.expectAll()
			r.kill()
		}
	})
}

// The first release is killed under a mount, with a placed write and a staged one that no record has.
func TestTakeoverFromFormat1(t *testing.T) {
	for points, stopped := 0, true; stopped; points += pointStep() {
		r := blankRig(t, smr, "auto", seeded(t))
		w := r.formatOld()
		r.settings.HandoverPath, r.settings.OnBreak = filepath.Join(t.TempDir(), "staging"), func() error { return errors.New("the takeover was refused") }
		state, err := ondisk.Recover(ondisk.Disks(r.disks()), nil)
		r.must(err)
		staged, err := staging.Open(&state.Layout, r.settings.HandoverPath, 0)
		r.must(err)
		staged.Reset(state, state.Run)
		staged.SetOps(append(staged.Ops(), w.cacheBlocks(200, 2)...))
		staged.Add(300, w.data(300, 1))
		staged.Own(state.Mark)
		r.must(staged.Close())

		stopped = r.stopAfter(points, r.open)
		r.kill()
		r.open()
		r.expectAll()
		r.kill()
	}
}

// A program of the first release still gets answers about a volume that has been migrated.
func TestReleasedRecoveryOnFormat2(t *testing.T) {
	r := newRig(t, hybrid, "auto")
	r.writeBlocks(5, 1)
	r.close()
	state, err := recovery.Recover(r.disks(), r.store)
	r.must(errors.Join(err, state.CanRemoveCache(), state.Verify()))
	if !state.Sealed || state.Map.Total().Cached != 1 || int64(state.Map.Blocks())*blockSize != r.size {
		t.Fatalf("%+v", state)
	}
	r.untouched(func() {
		_, err = state.Resume(1)
		r.expectError(err, recovery.ErrNewer, "stl.Open")
	})
}
