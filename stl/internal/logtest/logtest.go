// Package logtest makes a log with no Volume above it, for the tests of the engine's parts.
package logtest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/mediatest"
	"stld/stl/internal/placer"
	"stld/stl/internal/staging"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

const blockSize = zbd.BlockSize

func init() { retry.Sleep = func(time.Duration) {} }

// Rig is a log on a small disk, with a model of what each block holds.
type Rig struct {
	Log *zonelog.Log
	// Tx stands for an update that never ends. One goroutine at a time may use it.
	Tx     *zonelog.Tx
	State  *ondisk.State
	Disk   *crashdisk.Disk
	Tuning *tuning.Values
	Random *rand.Rand
	// Fault, if set, is called before each command of the disk, which fails with its error.
	Fault func(crashdisk.Command) error

	t        testing.TB
	source   *rand.ChaCha8
	model    []byte
	mu       sync.Mutex
	commands []crashdisk.Command
}

// New returns an empty log of 12 bands, on 20 sequential zones. No segment of its cache has been offered.
func New(t testing.TB) *Rig {
	t.Helper()
	r := &Rig{t: t, source: rand.NewChaCha8([32]byte{1}), Random: rand.New(rand.NewPCG(1, 0))}
	r.State, r.Disk = mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	r.Tuning, r.Disk.Hook = tuning.Default(r.State.BandBlocks), r.hook
	r.model = make([]byte, r.State.Map.Blocks()*blockSize)

	staged, err := staging.Open(&r.State.Layout, "", blockio.HeldBytes)
	r.Must(err)
	const dryRun, run = false, 1
	io, err := blockio.New(r.State.Media, staged.Extra, dryRun)
	r.Must(err)
	staged.Reset(r.State, run)
	journal, err := r.State.Resume(run)
	r.Must(err)
	r.Log = zonelog.New(zonelog.Config{State: r.State, Journal: journal, Staged: staged, IO: io, Tuning: r.Tuning, Logger: zerolog.Nop()})
	r.Log.Inspect(func(tx *zonelog.Tx) { r.Tx = tx })
	t.Cleanup(func() {
		r.Must(r.Log.Close())
		r.Must(r.Disk.Refused())
	})
	return r
}

func (r *Rig) hook(c crashdisk.Command) error {
	if c.Done {
		return nil
	}
	r.mu.Lock()
	r.commands = append(r.commands, c)
	r.mu.Unlock()
	if r.Fault == nil {
		return nil
	}
	return r.Fault(c)
}

// Commands returns the commands of a kind that the disk is sent during a job.
func (r *Rig) Commands(kind crashdisk.Kind, job func()) []crashdisk.Command {
	r.mu.Lock()
	r.commands = nil
	r.mu.Unlock()
	job()
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.commands), func(c crashdisk.Command) bool { return c.Kind != kind })
}

// Must ends the test on an error.
func (r *Rig) Must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *Rig) modelled(start extent.Block, count int32) []byte {
	return zonelog.BlocksOf(r.model, int32(start), count)
}

// Fresh returns new data for some blocks, which Check expects from then on.
func (r *Rig) Fresh(start extent.Block, count int32) []byte {
	data := r.modelled(start, count)
	_, _ = r.source.Read(data) // it never fails
	return slices.Clone(data)
}

// Append writes new data inside one band to a target.
func (r *Rig) Append(target placer.Target, start extent.Block, count int32) {
	r.t.Helper()
	for data := r.Fresh(start, count); len(data) > 0; {
		_, err := r.Tx.Reserve()
		r.Must(err)
		free, err := r.Tx.Own(target)
		r.Must(err)
		if free == 0 {
			r.t.Fatalf("target %d gets no free space", target)
		}
		run := blockio.Run{Start: start, Data: data[:min(len(data), int(free)*blockSize)]}
		written, err := r.Tx.Append(target, []blockio.Run{run})
		r.Must(err)
		if written {
			start, data = start+extent.Block(run.Count()), data[len(run.Data):]
		}
	}
}

// Zone writes new data inside one band to a zone of its own, which it closes and returns. It commits.
func (r *Rig) Zone(start extent.Block, count int32) int {
	r.t.Helper()
	r.Append(placer.Bulk, start, count)
	r.Must(r.Tx.Close(placer.Bulk))
	r.Must(r.Tx.Commit())
	return r.UnitOf(start)
}

// Stage puts new data in the staging buffer, which must have space for it.
func (r *Rig) Stage(start extent.Block, count int32) {
	r.t.Helper()
	limit := zonelog.StageLimit{Writes: staging.MaxWrites, Blocks: r.Tx.Staged().Capacity()}
	for data := r.Fresh(start, count); len(data) > 0; {
		n, _, err := r.Log.Stage(start, data, limit)
		r.Must(err)
		if n == 0 {
			r.t.Fatal("the staging buffer is full")
		}
		start, data = start+extent.Block(n), data[int(n)*blockSize:]
	}
}

// Trim trims blocks of one band.
func (r *Rig) Trim(start extent.Block, count int32) {
	r.t.Helper()
	clear(r.modelled(start, count))
	r.Must(r.Tx.Trim(start, count))
}

// Extents returns what the map has for some blocks.
func (r *Rig) Extents(start extent.Block, count int32) []extent.Extent {
	return slices.Collect(r.Tx.Map().Range(start, start+extent.Block(count)))
}

// PlaceOf returns where the map has a block.
func (r *Rig) PlaceOf(b extent.Block) extent.Place { return r.Tx.Map().At(b, b+1).Place }

// UnitOf returns the unit of a block that is stored.
func (r *Rig) UnitOf(b extent.Block) int {
	unit, _ := r.Tx.Units().Of(r.PlaceOf(b))
	return unit
}

// SectorOf returns the sector of the disk in which a block of a zone starts. With its checksum it reaches into the next.
func (r *Rig) SectorOf(b extent.Block) int64 { return int64(r.PlaceOf(b) - extent.FirstZoned) }

// Check reads the whole volume. The lost blocks must give EIO, and all others their newest data.
func (r *Rig) Check(lost ...extent.Block) {
	r.t.Helper()
	got := zbd.Buffer(blockSize)
	for b := range r.Tx.Map().Blocks() {
		switch err := r.Log.Read(got, b); {
		case slices.Contains(lost, b):
			if !errors.Is(err, syscall.EIO) || !r.PlaceOf(b).IsLost() {
				r.t.Fatalf("block %d should be lost, but is at %d and gives %v", b, r.PlaceOf(b), err)
			}
		case err != nil:
			r.t.Fatal(err)
		case !bytes.Equal(got, r.modelled(b, 1)):
			r.t.Fatalf("block %d, at %d, does not have its newest data", b, r.PlaceOf(b))
		}
	}
}

// AfterCut returns what a start would find if the power were cut now. The log goes on.
func (r *Rig) AfterCut() *ondisk.State {
	r.t.Helper()
	disk := r.Disk.Clone()
	disk.Cut(r.Random)
	state, err := ondisk.Recover(ondisk.Disks{Zoned: disk}, nil)
	r.Must(err)
	return state
}
