package replay

import (
	"time"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/replay/diskmodel"
	"stld/internal/replay/trace"
	"stld/internal/units"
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

func openVolume(s shape, settings conf.Config, timed bool) (*volume, error) {
	d, err := s.format()
	if err == nil && !s.Empty {
		err = fillBands(d)
	}
	if err != nil {
		return nil, err
	}
	v := &volume{disk: diskmodel.New(d.zoned.Size()), readCacheBytes: settings.ReadCache.SizeBytes}
	options := stl.Options{Cache: settings.Cache, ReadCache: settings.ReadCache, Log: zerolog.Nop(), Manual: true}
	if timed {
		v.disk = diskmodel.NewTimed(d.zoned.Size())
		options.Clock = func() time.Time { return time.Unix(0, 0).Add(v.now()) }
	}
	if v.engine, err = stl.Open(recovery.Disks(d.Disks), options); err != nil {
		return nil, err
	}
	v.opened = v.engine.Stats()
	d.zoned.Forget()
	d.ssd.Forget()
	d.zoned.Model, d.ssd.Model = v.disk, &v.ssd
	return v, nil
}

// fillBands leaves a new volume as if it had been written from end to end and each band then merged:
// a zone for each band, and what checksums leave no room for in the zones after those.
func fillBands(d devices) error {
	state, err := ondisk.Recover(d.Disks, nil)
	if err != nil {
		return err
	}
	journal, err := state.Resume(0)
	if err != nil {
		return err
	}
	var units []int
	for unit := range state.Units.FirstSegment() {
		if !state.Units.IsZone(unit) || state.Usable(unit) {
			units = append(units, unit)
		}
	}
	m, capacity, used := state.Map, state.Units.Capacity(0, state.Checksums), 0
	for band := range state.Bands {
		m.Set(extent.Extent{Start: m.Start(band), Count: capacity, Place: state.Units.Place(units[band])}, nil)
	}
	for band := range state.Bands {
		for at := m.Start(band) + extent.Block(capacity); at < m.Start(band+1); {
			unit, position := units[state.Bands+used/int(capacity)], int32(used%int(capacity))
			e := extent.Extent{Start: at, Count: min(int32(m.Start(band+1)-at), capacity-position), Place: state.Units.Place(unit) + extent.Place(position)}
			m.Set(e, nil)
			at, used = e.End(), used+int(e.Count)
		}
	}
	for _, unit := range units[:state.Bands+(used+int(capacity)-1)/int(capacity)] {
		if state.Checksums {
			m.SetNote(ondisk.SaltNote(unit), 1)
		}
		if !state.Units.IsZone(unit) {
			continue
		}
		if err := d.zoned.FinishZone(unit); err != nil {
			return err
		}
	}
	return journal.Replace(m)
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

func (v *volume) now() time.Duration                 { return v.disk.Now() + clockTime(v.ssd.Seconds()) }
func (v *volume) waitUntil(end time.Duration)        { v.disk.WaitUntil(end - clockTime(v.ssd.Seconds())) }
func (v *volume) background() (time.Duration, error) { return v.engine.Work() }

func (v *volume) work() *Work {
	s := v.engine.Stats()
	w := &Work{
		CacheBytes: s.CacheBytes, CacheDirtyBytes: s.CacheDirtyBytes, CacheFill: s.CacheFill, MapFill: s.MapFill,
		HitBytes: s.HitBytes, ZoneRewrites: s.ZoneRewrites, Merges: s.Merges, Compactions: s.Compactions, Commits: s.Commits - v.opened.Commits,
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
