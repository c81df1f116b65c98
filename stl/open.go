package stl

import (
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/metadata"
	"stld/recovery"
	"stld/stl/internal/policy"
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

	// HandoverPath names a file in memory, under /run, that holds the staging
	// buffer. With it, writes that were answered and never flushed outlive the process.
	HandoverPath string
	// OnBreak, if set, is called when the last process may have answered writes
	// that are now missing, before anything is written. Its error ends Open.
	OnBreak func() error
}

// Open recovers the volume on a formatted device.
func Open(disks recovery.Disks, options Options) (*Volume, error) {
	v, err := open(disks, options)
	if errors.Is(err, recovery.ErrFlush) && options.HandoverPath != "" {
		// What the last process answered may be gone, however well the next flush goes.
		if cause := os.Remove(options.HandoverPath); !errors.Is(cause, os.ErrNotExist) {
			err = errors.Join(err, cause)
		}
	}
	return v, err
}

func open(disks recovery.Disks, options Options) (*Volume, error) {
	options.ReadOnly = options.ReadOnly || options.Salvage
	v := &Volume{
		options: options, log: options.Log, turn: make(chan struct{}, 1),
		readers: new(sync.WaitGroup), oldReaders: new(sync.WaitGroup), partialRoom: newPartials(),
	}
	_, v.hollow = disks.Zoned.(interface{ KeepsNoData() })
	find := recovery.Recover
	if options.Salvage {
		find = recovery.Salvage
	}
	state, err := find(v.counts.watch(disks), options.Store)
	if err != nil {
		return nil, err
	}
	v.media, v.table = state.Media, state.Map
	if v.staging, err = mapStaging(&v.media.Layout, options); err != nil {
		return nil, err
	}
	if err := v.start(state); err != nil {
		return nil, errors.Join(err, v.release())
	}
	v.background.start(v)
	return v, nil
}

func (v *Volume) start(state *recovery.State) error {
	// Settings that do not suit this volume are refused before anything is written.
	v.slots = newSlots(&v.media.Layout)
	view := &policy.Cache{Map: v.table, Busy: v.slots.busy}
	if err := v.configure(view); err != nil {
		return err
	}
	takeover := v.staging.continues(state)
	if !takeover && !state.Sealed && v.options.OnBreak != nil {
		if err := v.options.OnBreak(); err != nil {
			return err
		}
	}
	if !takeover {
		v.staging.reset(state, rand.Uint64())
	}
	v.commits = committer{settled: state.Settled, carried: state.Settled + uint64(len(state.Carried))}
	v.checkpoints.init(state, v.options)
	v.report(state)
	if !v.options.ReadOnly {
		journal, err := state.Resume(v.staging.run)
		if err != nil {
			return err
		}
		journal.Hollow, v.commits.journal = v.hollow, journal
		v.staging.own(journal.Mark())
	}
	if takeover {
		if err := errors.Join(v.staging.ops.Apply(v.table), state.Verify()); err != nil {
			v.staging.disown()
			return err
		}
	}
	v.staging.index()
	v.adopt(view.Main)
	for _, ruin := range state.Ruins() {
		v.log.Error().Int("zone", ruin.Zone).Int("band", ruin.Band).
			Msg("a zone is offline, or something else reset it; its blocks give EIO until they are written again")
		ruin.Apply(v.table, v.set, v.setHome)
	}
	v.resumeRewrites()
	if !v.options.ReadOnly {
		v.commit() // before anything that those changes freed is used again
	}
	v.publish()
	return v.failed()
}

// configure divides the slots and the memory among the read cache, the policy and the map.
func (v *Volume) configure(view *policy.Cache) (err error) {
	layout, memory := &v.media.Layout, v.options.Cache.MemoryLimitBytes
	view.Main = policy.Span{To: layout.ConventionalSlots}
	if layout.DeviceSlots > 0 {
		view.Main, view.Buffer = policy.Span{From: view.Main.To, To: view.Main.To + layout.DeviceSlots}, view.Main
	}
	if v.options.ReadCache.SizeBytes > 0 && !v.options.ReadOnly {
		if v.readCache, err = planReadCache(v, &view.Main, memory/3); err != nil {
			return err
		}
		memory -= v.readCache.memoryBytes
	}
	v.limits.step = min(maxStepBlocks, (layout.BandBlocks+3)/4)
	view.MemoryBytes, view.GatherBlocks = memory*3/5, min(maxGatherBlocks, 4*int(layout.BandBlocks))
	if v.policy, err = newPolicy(v.options.Cache, view); err != nil {
		return err
	}
	v.traits = v.policy.Traits()
	v.limits.init(layout, memory-v.traits.MemoryBytes)

	step, queue := int(v.limits.step), int(min(queueBlocks, v.limits.step))
	if v.scratch, err = mapMemory((step + queue + view.GatherBlocks) * blockSize); err != nil {
		return err
	}
	v.rewriter.init(v.scratch[:step*blockSize])
	v.destager.queue = v.scratch[step*blockSize : (step+queue)*blockSize]
	v.gather.buf = v.scratch[(step+queue)*blockSize:]
	return nil
}

// adopt rebuilds all that is derived from the map.
func (v *Volume) adopt(main policy.Span) {
	v.zones = newZones(v.media, v.table, v.log)
	for e := range v.table.Range(0, v.table.Blocks()) {
		if e.Place.Cached() {
			v.slots.take(e)
		}
	}
	v.cleaner.init(v.table.Bands(), main, v.policy.Keeps)
	for e := range v.table.Range(0, v.table.Blocks()) {
		if e.Place.Cached() && !v.policy.Adopt(e) {
			v.cleaner.markStray(v.table.Band(e.Start))
		}
	}
	if v.readCache != nil {
		v.readCache.start()
	}
}

// report logs what recovery found.
func (v *Volume) report(state *recovery.State) {
	for _, damage := range state.Damage {
		v.log.Warn().Msg(damage + "; nothing is lost")
	}
	if state.Refusal != nil {
		v.log.Warn().AnErr("cause", state.Refusal).Msg("salvaging: blocks in doubt give EIO")
	}
	switch fresh := state.Mark.Seq == 1; {
	case state.Rebuilt == nil || v.options.Store == nil:
	case errors.Is(state.Rebuilt, metadata.ErrNoCheckpoint) && fresh:
	case errors.Is(state.Rebuilt, metadata.ErrNoCheckpoint):
		v.log.Info().Msg("Badger's folder is missing or empty; the map was rebuilt from the disk")
	case v.options.ReadOnly:
		v.log.Warn().AnErr("cause", state.Rebuilt).Msg("Badger's folder cannot be used; the map was rebuilt from the disk")
	default:
		v.log.Warn().AnErr("cause", state.Rebuilt).Msg("Badger's folder was set aside, and the map rebuilt from the disk")
	}
}
