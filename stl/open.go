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
	"stld/stl/internal/staging"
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
	// that are now missing, before the journal is written. Its error ends Open.
	OnBreak func() error
}

// Open recovers the volume on a formatted device. Unless it is read-only, it migrates one of an earlier format.
func Open(disks recovery.Disks, options Options) (*Volume, error) {
	options.ReadOnly = options.ReadOnly || options.Salvage
	v := &Volume{options: options, log: options.Log, turn: make(chan struct{}, 1), partialRoom: newPartials()}
	_, v.hollow = disks.Zoned.(interface{ KeepsNoData() })
	err := v.open(v.counts.watch(disks))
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
	return nil, errors.Join(err, v.release())
}

func (v *Volume) open(disks recovery.Disks) error {
	find := ondisk.Recover
	if v.options.Salvage {
		find = ondisk.Salvage
	}
	state, err := find(ondisk.Disks(disks), v.options.Store)
	if err != nil {
		return err
	}
	v.media = state.Media
	if err := state.Frozen(); err != nil && !v.options.ReadOnly {
		v.options.ReadOnly, v.failure = true, err
		v.log.Error().Err(err).Msg("the volume is served read-only")
	}
	// Settings that do not suit this volume are refused before anything is written.
	if v.plan, err = planCache(&v.media.Layout, state.Map, v.options, zoneSupply{}); err != nil {
		return err
	}
	if err := v.takeOver(state); err != nil {
		return err
	}
	v.report(state)
	v.checkpoints.init(state, v.options)
	var journal *ondisk.Journal
	if !v.options.ReadOnly {
		if journal, err = v.resume(state); err != nil {
			return err
		}
	}
	return v.start(state, journal)
}

// takeOver fills the staging buffer: with all that the last process left in it if that can be, and else from the journal.
func (v *Volume) takeOver(state *ondisk.State) (err error) {
	path := v.options.HandoverPath
	if v.options.ReadOnly {
		path = ""
	}
	staged, err := staging.Open(&v.media.Layout, path, blockio.HeldBytes)
	if err != nil {
		return err
	}
	staged.Hollow = v.hollow
	v.table = newTable(state.Map, staged, &v.media.Units)
	if v.io, err = blockio.New(v.media, staged.Extra, v.hollow); err != nil {
		return err
	}
	if staged.TakeOver(state) {
		incomplete := v.io.WriteHeld()
		if state.Holds(staged.Ops(), incomplete...) {
			return nil
		}
	}
	if !state.Sealed && v.options.OnBreak != nil {
		if err := v.options.OnBreak(); err != nil {
			return err
		}
	}
	staged.Reset(state, rand.Uint64())
	return nil
}

// resume begins a run in the journal, commits the changes that were taken over, and migrates.
func (v *Volume) resume(state *ondisk.State) (*ondisk.Journal, error) {
	staged := v.table.staged
	journal, err := state.Resume(staged.Run())
	if err != nil {
		return nil, err
	}
	journal.Hollow = v.hollow
	staged.Own(journal.Mark())
	v.io.Relearn()
	if err := commitTakenOver(state, journal, staged, v.io); err != nil {
		staged.Disown()
		return nil, err
	}
	v.io.ForgetHeld()
	v.table.extents = state.Map
	_, old := state.Table.(ondisk.Homes)
	if !old {
		return journal, nil
	}
	if err := journal.Migrate(state.Map, state.Carried); err != nil {
		return nil, err
	}
	state.Table = ondisk.Extents{Map: state.Map}
	if err := state.Adopt(); err != nil { // the annex has changed the numbers of the segments
		return nil, err
	}
	v.checkpoints.startOver()
	v.log.Info().Bool("checksums", v.media.Checksums).Msg("migrated the volume from format 1 to format 2; no data was copied, and an older stld no longer opens it")
	v.plan, err = planCache(&v.media.Layout, state.Map, v.options, zoneSupply{})
	return journal, err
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

// start builds the engine on a map that is as of the journal's last record.
func (v *Volume) start(state *ondisk.State, journal *ondisk.Journal) (err error) {
	missing := state.Missing()
	if len(missing) > 0 {
		v.log.Error().Int64("blocks", countBlocks(missing)).
			Msg("a zone is offline, or something else reset it; its blocks give EIO until they are written again")
	}
	if err := v.planForFaults(state); err != nil {
		return err
	}
	if v.engine, err = newEngine(state, v.table, v.io, journal, v.plan, v.hollow, v.log); err != nil {
		return err
	}
	v.commits.settled, v.commits.carried = state.Settled, state.Settled+uint64(len(state.Carried))
	v.commits.wrapped = v.background.wrapped
	if v.options.ReadOnly { // they are found again at the next start
		for _, e := range missing {
			e.Place = extent.Lost
			state.Map.Set(e, func(old extent.Extent) { v.ledger.count(old, -1) })
		}
	} else {
		if err := v.loseMissing(missing); err != nil {
			return err
		}
		if err := v.commits.commit(); err != nil { // before a zone that was reset is written again
			return err
		}
		v.resumeZones(v.media, v.table)
	}
	if v.plan.readCache != nil {
		v.readCache = v.plan.readCache.start(v)
	}
	v.publish()
	return nil
}

// planForFaults makes a paper's policy give up a part of the cache when zones are failing, and give way to auto when they are short.
func (v *Volume) planForFaults(state *ondisk.State) (err error) {
	supply := supplyOf(state)
	if v.plan.policy == nil || v.options.ReadOnly || supply == (zoneSupply{}) {
		return nil
	}
	if !supply.short {
		if v.plan, err = planCache(&v.media.Layout, state.Map, v.options, supply); err == nil {
			return nil
		}
	}
	v.log.Warn().AnErr("cause", err).Msg("faults have left few spare zones, so the policy is auto for this run: it can clean through the cache")
	v.options.Cache.Policy = "auto"
	v.plan, err = planCache(&v.media.Layout, state.Map, v.options, supply)
	return err
}

// report logs what recovery found.
func (v *Volume) report(state *ondisk.State) {
	for _, damage := range state.Damage {
		v.log.Warn().Msg(damage + "; nothing is lost")
	}
	if state.TornSector {
		v.log.Warn().Msg("the block after the journal's last record cannot be read, as a power cut may leave it; it is taken for a torn write, and is written again")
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
