package stl

import (
	"cmp"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/policy"
	"stld/stl/internal/readcache"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// cachePlan divides the slots and the memory among the read cache, the policy and the map.
type cachePlan struct {
	cache     writecache.Cache
	readCache *readcache.Cache // or nil
	limit     *reclaim.MapLimit
	// bytes is the size of the write cache, as far as the policy uses it.
	bytes int64
}

// planCache refuses settings that do not suit the volume. It writes nothing.
func (v *Volume) planCache(extents *extent.Map, supply zoneSupply) (p *cachePlan, err error) {
	layout, options := &v.media.Layout, v.options
	memory, _ := options.Cache.MemoryLimit(int64(extents.Blocks()) * blockSize)
	slots := layout.ConventionalSlots + layout.DeviceSlots
	view := &policy.Cache{Map: extents, Main: policy.Span{To: layout.OverflowSlot}}
	if layout.DeviceSlots > 0 && !layout.OnCache {
		view.Main, view.Buffer = policy.Span{From: layout.ConventionalSlots, To: slots}, view.Main
	}
	p = &cachePlan{}
	if options.ReadCache.SizeBytes > 0 && !options.ReadOnly {
		if p.readCache, err = readcache.New(options.ReadCache, layout, &view.Main, memory); err != nil {
			return nil, err
		}
		memory -= p.readCache.MemoryBytes()
	}
	// Each segment that has been written takes a note in the snapshots.
	segmentBlocks := int(layout.Units.SegmentBlocks)
	maxSegments := int(layout.MapBytes / 4 / ondisk.NoteBytes)
	if options.Cache.Policy == "auto" {
		view.Main.To = min(view.Main.To, view.Main.From+maxSegments*segmentBlocks)
		p.cache, p.bytes = writecache.NewSegments(view.Main, v.tuning), int64(view.Main.Len())*blockSize
	} else {
		if supply.failing { // a later start under auto finds these empty
			first := (view.Main.From + segmentBlocks - 1) / segmentBlocks
			view.Main.From = min(view.Main.To, (first+zonelog.RescueSegments(&layout.Units, view.Main.Len()/segmentBlocks, supply.failing))*segmentBlocks)
		}
		view.MemoryBytes = memory * 3 / 5
		cache, err := writecache.NewSlots(options.Cache, view, slots, v.tuning)
		if err != nil {
			return nil, err
		}
		memory -= cache.Traits().MemoryBytes
		p.cache, p.bytes = cache, int64(cmp.Or(cache.Traits().Slots, view.Main.Len()))*blockSize
	}
	p.limit = reclaim.NewMapLimit(layout, min(layout.Units.Segments, 2*maxSegments), memory, v.tuning)
	return p, nil
}

// planForFaults makes a paper's policy give up a part of the cache when zones are failing, and give way to auto when they are short.
func (v *Volume) planForFaults(state *ondisk.State) (p *cachePlan, err error) {
	supply := supplyOf(state)
	if v.options.Cache.Policy == "auto" || v.options.ReadOnly || supply == (zoneSupply{}) {
		return v.planCache(state.Map, zoneSupply{})
	}
	if !supply.short {
		if p, err = v.planCache(state.Map, supply); err == nil {
			return p, nil
		}
	}
	v.options.Log.Warn().AnErr("cause", err).Msg("faults have left few spare zones, so the policy is auto for this run: it can clean through the cache")
	v.options.Cache.Policy = "auto"
	return v.planCache(state.Map, supply)
}

// zoneSupply is what a start finds of the zones.
type zoneSupply struct {
	// failing says that some have gone bad.
	failing bool
	// short says that compaction may have to do without its reserve.
	short bool
}

func supplyOf(state *ondisk.State) (s zoneSupply) {
	units, empty, blocks := &state.Units, 0, int64(0)
	for unit := range units.FirstSegment() {
		switch {
		case state.Failed(unit):
			s.failing = true
		case !units.IsZone(unit) || state.Usable(unit):
			blocks += int64(units.Capacity(unit, state.Checksums))
			if state.Census[unit].Live == 0 {
				empty++
			}
		}
	}
	s.short = empty == 0 || blocks-int64(state.Map.Blocks()) < (zonelog.ReserveZones+2)*int64(state.BandBlocks)
	return s
}
