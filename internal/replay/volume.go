package replay

import (
	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/diskmodel"
	"stld/internal/trace"
	"stld/internal/units"
	"stld/metadata"
	"stld/recovery"
	"stld/stl"
	"stld/zbd"
)

// maxPieceBytes is the most that the engine is given at once, as by NBD.
const maxPieceBytes = 32 * units.MiB

// volume is the engine on modelled devices, as a target.
type volume struct {
	engine         *stl.Volume
	disk           *diskmodel.Model
	ssd            diskmodel.SSDModel
	opened         stl.Stats // what opening it cost
	readCacheBytes int64
	buf            []byte
}

func openVolume(s shape, settings conf.Config) (*volume, error) {
	d, err := s.format()
	if err == nil && !s.Empty {
		err = fillBands(d)
	}
	if err != nil {
		return nil, err
	}
	engine, err := stl.Open(d.Disks, stl.Options{Cache: settings.Cache, ReadCache: settings.ReadCache, Log: zerolog.Nop(), Manual: true})
	if err != nil {
		return nil, err
	}
	v := &volume{engine: engine, disk: diskmodel.New(d.zoned.Size()), opened: engine.Stats(), readCacheBytes: settings.ReadCache.SizeBytes}
	d.zoned.Forget()
	d.ssd.Forget()
	d.zoned.Model, d.ssd.Model = v.disk, &v.ssd
	return v, nil
}

// fillBands leaves a new volume as if it had been written from end to end, band after band.
func fillBands(d devices) error {
	state, err := recovery.Recover(d.Disks, nil)
	if err != nil {
		return err
	}
	journal, err := state.Resume(0)
	var ops recovery.Ops
	for band, zone := 0, 0; band < state.Bands && err == nil; zone++ {
		if !state.Usable(zone) {
			continue
		}
		if err := d.zoned.FinishZone(zone); err != nil {
			return err
		}
		home := metadata.Homeless()
		home.Zone, home.Len = int32(zone), state.BandBlocks
		state.Map.SetHome(band, home)
		ops = ops.SetHome(band, home)
		if band++; band == state.Bands || len(ops)+recovery.MaxOpBytes > state.OpsBytes {
			err = journal.Commit(recovery.Commit{Ops: ops, Settled: state.Settled})
			if ops = ops[:0]; err == nil && journal.Full() {
				err = journal.Wrap(state.Map, nil)
			}
		}
	}
	return err
}

func (v *volume) serve(r trace.Request) (err error) {
	switch r.Op {
	case trace.Flush:
		return v.engine.Flush()
	case trace.Trim:
		return v.engine.Trim(r.Offset, r.Length)
	}
	for at, end := r.Offset, r.Offset+r.Length; at < end && err == nil; at += maxPieceBytes {
		n := int(min(end-at, maxPieceBytes))
		if n > len(v.buf) {
			v.buf = zbd.Buffer(min(2*n, maxPieceBytes))
		}
		if r.Op == trace.Read {
			_, err = v.engine.ReadAt(v.buf[:n], at)
		} else {
			_, err = v.engine.WriteAt(v.buf[:n], at)
		}
	}
	return err
}

func (v *volume) step() error {
	_, err := v.engine.Step(false)
	return err
}

func (v *volume) settle()            { v.disk.Settle() }
func (v *volume) seconds() float64   { return v.disk.Seconds() + v.ssd.Seconds() }
func (v *volume) cacheFill() float64 { return v.engine.Stats().CacheFill }
func (v *volume) close() error       { return v.engine.Close() }

func (v *volume) work() *Work {
	s := v.engine.Stats()
	w := &Work{
		CacheBytes: s.CacheBytes, CacheDirtyBytes: s.CacheDirtyBytes, CacheFill: s.CacheFill, MapFill: s.MapFill,
		HitBytes: s.HitBytes, ZoneRewrites: s.ZoneRewrites, Commits: s.Commits - v.opened.Commits,
		DeviceReadBytes:         s.DeviceReadBytes - v.opened.DeviceReadBytes,
		DeviceWrittenBytes:      s.DeviceWrittenBytes - v.opened.DeviceWrittenBytes,
		CacheDeviceWrittenBytes: s.CacheDeviceWrittenBytes - v.opened.CacheDeviceWrittenBytes,
		CacheDeviceSeconds:      v.ssd.Seconds(),
	}
	w.WriteHitRate, w.WriteAmplification = ratio(s.HitBytes, s.HostWrittenBytes), ratio(w.DeviceWrittenBytes, s.HostWrittenBytes)
	if v.readCacheBytes > 0 {
		w.ReadCache = &ReadCache{
			SizeBytes: v.readCacheBytes, Lookups: s.ReadLookups, RAMHits: s.ReadRAMHits, SSDHits: s.ReadSSDHits, SSDWrites: s.ReadSSDWrites,
			HitRate: ratio(s.ReadRAMHits+s.ReadSSDHits, s.ReadLookups), HitsPerSSDWrite: ratio(s.ReadSSDHits, s.ReadSSDWrites),
		}
	}
	return w
}
