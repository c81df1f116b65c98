package stl

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
)

// cachePlan divides the slots and the memory among the read cache, the policy and the map.
type cachePlan struct {
	// main is the write cache: the cache device if there is one, and else the conventional zones.
	main policy.Span
	// policy and slots are nil under auto, which appends to the segments of the cache as it does to zones.
	policy    policy.Policy
	newPolicy func() (policy.Policy, error)
	slots     *space.Slots
	readCache *readCache // or nil
	limit     mapLimit
	// bytes is the size of the write cache, as far as the policy uses it.
	bytes int64
}

// planCache refuses settings that do not suit the volume. It writes nothing.
func planCache(layout *ondisk.Layout, extents *extent.Map, options Options, supply zoneSupply) (p *cachePlan, err error) {
	memory, proportional := options.Cache.MemoryLimit(int64(extents.Blocks()) * blockSize)
	slots := layout.ConventionalSlots + layout.DeviceSlots
	view := &policy.Cache{Map: extents, Main: policy.Span{To: layout.AnnexSlot}}
	if layout.DeviceSlots > 0 && !layout.OnCache {
		view.Main, view.Buffer = policy.Span{From: layout.ConventionalSlots, To: slots}, view.Main
	}
	p = &cachePlan{}
	if options.ReadCache.SizeBytes > 0 && !options.ReadOnly {
		if p.readCache, err = planReadCache(options.ReadCache, layout, &view.Main, memory); err != nil {
			return nil, err
		}
		memory -= p.readCache.plan.MemoryBytes
	}
	// Each segment that has been written takes a note in the snapshots.
	segmentBlocks := int(layout.Units.SegmentBlocks)
	maxSegments := int(layout.MapBytes / 4 / ondisk.NoteBytes)
	if options.Cache.Policy == "auto" {
		view.Main.To = min(view.Main.To, view.Main.From+maxSegments*segmentBlocks)
	} else {
		if supply.failing { // a later start under auto finds these empty
			first := (view.Main.From + segmentBlocks - 1) / segmentBlocks
			view.Main.From = min(view.Main.To, (first+rescueSegments(&layout.Units, view.Main.Len()/segmentBlocks, supply.failing))*segmentBlocks)
		}
		p.slots = space.NewSlots(slots)
		view.Busy, view.MemoryBytes = p.slots.Busy, memory*3/5
		p.newPolicy = func() (policy.Policy, error) { return newPolicy(options.Cache, view) }
		if p.policy, err = p.newPolicy(); err != nil {
			return nil, err
		}
		memory -= p.policy.Traits().MemoryBytes
	}
	p.main, p.bytes = view.Main, int64(view.Main.Len())*blockSize
	if p.policy != nil && p.policy.Traits().Slots > 0 {
		p.bytes = int64(p.policy.Traits().Slots) * blockSize
	}
	p.limit = newMapLimit(layout, min(layout.Units.Segments, 2*maxSegments), memory, proportional)
	return p, nil
}
