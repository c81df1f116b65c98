package stl

import (
	"errors"
	"math/rand/v2"
	"os"
	"time"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/stl/internal/blockio"
	"stld/stl/internal/checkpoint"
	"stld/stl/internal/destage"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/schedule"
	"stld/stl/internal/scrub"
	"stld/stl/internal/staging"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
)

// Options are the settings of a Volume. Take the first two from conf.Load or conf.Default.
type Options struct {
	Cache     conf.Cache
	ReadCache conf.ReadCache
	// Store keeps the checkpoints. Without one, each start reads the map from the disk.
	Store           metadata.Store
	CheckpointEvery time.Duration // 0: only when the journal wraps, and at Close
	Log             zerolog.Logger

	ReadOnly bool
	// Salvage opens a volume with a damaged journal read-only. What is in doubt gives EIO.
	Salvage bool
	// Manual starts no goroutine: the caller drives Step and Checkpoint, and a run repeats exactly.
	Manual bool
	// Clock is the time for Work. Without one, a volume that is Manual knows no time, and any other uses time.Now.
	Clock func() time.Time

	// HandoverPath names a file in memory, under /run, that holds the staging
	// buffer. With it, writes that were answered and never flushed outlive the process.
	HandoverPath string
	// OnBreak, if set, is called when the last process may have answered writes
	// that are now missing, before the journal is written. Its error ends Open.
	OnBreak func() error
}

// Open recovers the volume on a formatted device. Unless it is read-only, it migrates one of an earlier format.
func Open(disks recovery.Disks, options Options) (*Volume, error) {
	options.ReadOnly = options.ReadOnly || options.Salvage
	v := &Volume{options: options, freePartials: newPartials()}
	if options.Clock == nil && !options.Manual {
		options.Clock = time.Now
	}
	if options.Clock != nil {
		v.schedule = schedule.New(options.Clock, tuning.DefaultSchedule())
	}
	v.untidy.Store(true)
	_, dryRun := disks.Zoned.(interface{ KeepsNoData() })
	o := &opening{Volume: v, dryRun: dryRun}
	err := o.open(v.counts.watch(disks, v.schedule))
	if err == nil {
		v.background.start(v)
		return v, nil
	}
	if errors.Is(err, ondisk.ErrFlush) && options.HandoverPath != "" {
		// What the last process answered may be gone, however well the next flush goes.
		if cause := os.Remove(options.HandoverPath); !errors.Is(cause, os.ErrNotExist) {
			err = errors.Join(err, cause)
		}
	}
	return nil, errors.Join(err, o.abandon())
}

// opening is a volume whose log is being put together.
type opening struct {
	*Volume
	zonelog.Config
	dryRun bool
}

// abandon gives back the memory of a volume that did not open.
func (o *opening) abandon() (err error) {
	if o.log != nil {
		return o.log.Close()
	}
	if o.Staged != nil {
		err = o.Staged.Close()
	}
	if o.IO != nil {
		err = errors.Join(err, o.IO.Close())
	}
	return err
}

func (o *opening) open(disks recovery.Disks) (err error) {
	find := ondisk.Recover
	if o.options.Salvage {
		find = ondisk.Salvage
	}
	if o.State, err = find(ondisk.Disks(disks), o.options.Store); err != nil {
		return err
	}
	state := o.State
	o.media, o.tuning = state.Media, tuning.Default(state.BandBlocks)
	o.Tuning, o.Logger = o.tuning, o.options.Log
	if err := state.Frozen(); err != nil && !o.options.ReadOnly {
		o.options.ReadOnly, o.Frozen = true, err
		o.Logger.Error().Err(err).Msg("the volume is served read-only")
	}
	// Settings that do not suit this volume are refused before anything is written.
	if _, err := o.planCache(state.Map, zoneSupply{}); err != nil {
		return err
	}
	if err := o.takeOver(); err != nil {
		return err
	}
	o.report(state)
	o.checkpoints = checkpoint.New(o.options.Store, state, o.Logger)
	if !o.options.ReadOnly {
		if err := o.resume(); err != nil {
			return err
		}
	}
	return o.start()
}

// takeOver fills the staging buffer: with all that the last process left in it if that can be, and else from the journal.
func (o *opening) takeOver() (err error) {
	state, path := o.State, o.options.HandoverPath
	if o.options.ReadOnly {
		path = ""
	}
	if o.Staged, err = staging.Open(&o.media.Layout, path, blockio.HeldBytes); err != nil {
		return err
	}
	o.Staged.DryRun = o.dryRun
	if o.IO, err = blockio.New(o.media, o.Staged.Extra, o.dryRun); err != nil {
		return err
	}
	if o.Staged.TakeOver(state) {
		incomplete := o.IO.WriteHeld()
		if state.Holds(o.Staged.Ops(), incomplete...) {
			return nil
		}
	}
	if !state.Sealed && o.options.OnBreak != nil {
		if err := o.options.OnBreak(); err != nil {
			return err
		}
	}
	o.Staged.Reset(state, rand.Uint64())
	return nil
}

// resume begins a run in the journal, commits the changes that were taken over, and migrates.
func (o *opening) resume() (err error) {
	if o.State.Rebuilt != nil {
		o.checkpoints.StartOver()
	}
	if o.Journal, err = o.State.Resume(o.Staged.Run()); err != nil {
		return err
	}
	o.Journal.DryRun = o.dryRun
	o.Staged.Own(o.Journal.Mark())
	o.IO.Relearn()
	if err := commitTakenOver(o.State, o.Journal, o.Staged, o.IO); err != nil {
		o.Staged.Disown()
		return err
	}
	o.IO.ForgetHeld()
	return o.migrate(o.State, o.Journal)
}

// commitTakenOver brings the state, and the journal, up to what the last process had placed.
func commitTakenOver(state *ondisk.State, journal *ondisk.Journal, staged *staging.Buffer, io *blockio.IO) error {
	ops, tail := staged.Ops(), staged.Tail()
	if len(ops) == 0 && tail == state.Settled {
		return nil
	}
	if err := state.Table.Apply(ops); err != nil {
		return err
	}
	if err := state.Adopt(); err != nil {
		return err
	}
	if err := journal.Commit(ondisk.Commit{Ops: ops, Digest: state.Map.Digest(), Settled: tail, Flushed: io.Verify}); err != nil {
		return err
	}
	staged.Recorded(journal.Mark())
	staged.SetOps(ops[:0])
	state.Carried, state.Settled = state.Carried[min(tail-state.Settled, uint64(len(state.Carried))):], tail
	if journal.Full() {
		return journal.Wrap(state.Table, state.Carried)
	}
	return nil
}

// start builds the parts on a map that is as of the journal's last record.
func (o *opening) start() (err error) {
	missing := o.State.Missing()
	if len(missing) > 0 {
		o.Logger.Error().Int64("blocks", extent.Blocks(missing)).
			Msg("a zone is offline, or something else reset it; its blocks give EIO until they are written again")
	}
	if o.plan, err = o.planForFaults(o.State); err != nil {
		return err
	}
	o.log, o.readCache = zonelog.New(o.Config), o.plan.readCache
	return o.inspect(func(tx *zonelog.Tx) error { return o.build(tx, missing) })
}

func (o *opening) build(tx *zonelog.Tx, missing []extent.Extent) (err error) {
	cache := o.plan.cache
	if err := cache.Start(tx); err != nil {
		return err
	}
	if o.reclaimer, err = reclaim.New(o.log, tx, cache, o.plan.limit, o.tuning); err != nil {
		return err
	}
	if o.destager, err = destage.New(tx, cache, o.reclaimer, o.tuning); err != nil {
		return err
	}
	if o.scrubber, err = scrub.New(o.log, tx, !cache.InPlace(), o.tuning, o.Logger); err != nil {
		return err
	}
	o.cleaner, o.scrubbing = newWorker(o.reclaimer), newWorker(o.scrubber)
	if err := tx.Resume(missing); err != nil {
		return err
	}
	if !o.options.ReadOnly {
		if err := o.reclaimer.Rescue(tx); err != nil {
			return err
		}
	}
	if o.readCache != nil {
		o.readCache.Start(o.log, o.media, tx.Map().Blocks(), tx.Unused, o.dryRun, o.Logger)
	}
	o.publish(tx)
	return nil
}

// report logs what recovery found.
func (v *Volume) report(state *ondisk.State) {
	for _, damage := range state.Damage {
		v.options.Log.Warn().Msg(damage + "; nothing is lost")
	}
	if state.TornSector {
		v.options.Log.Warn().Msg("the block after the journal's last record cannot be read, as a power cut may leave it; it is taken for a torn write, and is written again")
	}
	if state.Refusal != nil {
		v.options.Log.Warn().AnErr("cause", state.Refusal).Msg("salvaging: blocks in doubt give EIO")
	}
	switch fresh := state.Mark.Seq == 1; {
	case state.Rebuilt == nil || v.options.Store == nil:
	case errors.Is(state.Rebuilt, metadata.ErrNoCheckpoint) && fresh:
	case errors.Is(state.Rebuilt, metadata.ErrNoCheckpoint):
		v.options.Log.Info().Msg("Badger's folder is missing or empty; the map was rebuilt from the disk")
	case v.options.ReadOnly:
		v.options.Log.Warn().AnErr("cause", state.Rebuilt).Msg("Badger's folder cannot be used; the map was rebuilt from the disk")
	default:
		v.options.Log.Warn().AnErr("cause", state.Rebuilt).Msg("Badger's folder was set aside, and the map rebuilt from the disk")
	}
}
