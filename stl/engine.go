package stl

import (
	"cmp"
	"slices"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/mapped"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
	"stld/zbd"
)

// engine is the parts that belong to the turn. Each knows only those that are listed before it,
// but for the slots, which the ledger tells of each change.
type engine struct {
	space     *space.Space
	gather    *gather
	ledger    *ledger
	heads     *heads
	commits   *committer
	room      *room
	mover     *mover
	slots     *slotCache // or nil
	compactor *compactor
	merger    *merger
	upkeep    *upkeep
	idler     *idler
	destager  *destager
	scrubber  *scrubber

	scratch []byte // the memory of the mover and of gather
}

// newEngine puts the parts together, and derives their state from the map. The journal is nil on a read-only volume.
func newEngine(state *ondisk.State, t *table, io *blockio.IO, journal *ondisk.Journal, plan *cachePlan, hollow bool, log zerolog.Logger) (*engine, error) {
	media := state.Media
	stepBlocks := int(min(maxStepBlocks, (media.BandBlocks+1)/2))
	scratch, err := mapped.Memory((stepBlocks + min(maxGatherBlocks, 4*int(media.BandBlocks))) * blockSize)
	if err != nil {
		return nil, err
	}
	e := &engine{scratch: scratch, space: space.New(t.units, media.Checksums)}
	picker := cleaner.NewPicker(media.Bands)
	e.gather = &gather{table: t, io: io, buf: scratch[stepBlocks*blockSize:]}
	e.ledger = &ledger{table: t, space: e.space, gather: e.gather, maxOps: media.OpsBytes/ondisk.MaxOpBytes - spareOps}
	e.heads = &heads{io: io, ledger: e.ledger, space: e.space, log: log, salt: func() uint32 {
		if !media.Checksums {
			return 0
		}
		return max(1, uint32(journal.Mark().Seq)) // a unit is opened again only after another record
	}}
	e.commits = &committer{journal: journal, staged: t.staged, ledger: e.ledger, heads: e.heads, io: io, carryBlocks: media.CarryBlocks}
	e.room = &room{
		space: e.space, units: t.units, heads: e.heads, placer: placer.New(media.BandBlocks), commits: e.commits, victim: -1, zoneBlocks: int64(e.space.Capacity(0)),
		maxStreamHeads: min(placer.MaxStreamHeads, io.MaxZoneCursors()-int(placer.FirstStream-placer.Bulk)),
	}
	e.mover = &mover{
		table: t, io: io, gather: e.gather, heads: e.heads, ledger: e.ledger, commits: e.commits, log: log,
		copier: copier{hollow}, buf: scratch[:stepBlocks*blockSize],
	}
	if plan.policy != nil {
		e.slots = &slotCache{
			policy: plan.policy, newPolicy: plan.newPolicy, slots: plan.slots, table: t, space: e.space, io: io,
			ledger: e.ledger, commits: e.commits, mover: e.mover, heads: e.heads, unsalted: map[int]bool{},
		}
		e.ledger.slots = e.slots
	}
	e.compactor = &compactor{table: t, space: e.space, room: e.room, mover: e.mover, commits: e.commits, picker: picker}
	e.merger = &merger{table: t, room: e.room, mover: e.mover, gather: e.gather, compactor: e.compactor, picker: picker}
	e.upkeep = &upkeep{
		table: t, space: e.space, room: e.room, compactor: e.compactor, merger: e.merger, picker: picker, commits: e.commits, slots: e.slots,
		limit: plan.limit, cacheMarks: policy.Marks{Low: 0.88, High: 0.92},
	}
	e.idler = &idler{upkeep: e.upkeep, heads: e.heads, io: io, space: e.space}
	e.destager = &destager{
		table: t, placer: e.room.placer, room: e.room, heads: e.heads, mover: e.mover, commits: e.commits, upkeep: e.upkeep, slots: e.slots,
	}
	e.scrubber = &scrubber{
		table: t, space: e.space, io: io, ledger: e.ledger, commits: e.commits, mover: e.mover, compactor: e.compactor, log: log, movesSlots: e.slots == nil,
	}

	for unit, held := range state.Census {
		e.space.Add(extent.Extent{Count: held.Live, Place: t.units.Place(unit)})
		if t.salt(unit) == 0 {
			e.ledger.unchecked += int64(held.Live)
		}
	}
	e.offerUnits(media, t, plan)
	if e.slots != nil {
		e.slots.adopt()
	}
	e.upkeep.start()
	e.scrubber.countLeft(int(t.extents.Note(ondisk.NoteScrubUnit)))
	return e, nil
}

// offerUnits tells the space which units may be written, and which must be emptied.
func (e *engine) offerUnits(media *ondisk.Media, t *table, plan *cachePlan) {
	units, newest := t.units, uint32(0)
	for unit := range units.Count() {
		newest = max(newest, t.salt(unit))
	}
	for unit := range units.Count() {
		failed := media.Failed(unit)
		// A salt is the number of a record, so it tells the order in which units were opened.
		rank := -1 - int64(newest-t.salt(unit))*int64(units.SegmentBlocks)
		switch {
		case units.IsZone(unit) && slices.Contains(media.ConventionalZones(), unit):
			if failed {
				e.space.Retire(unit)
			}
		case failed:
			e.space.Retire(unit)
			if e.slots != nil && units.IsSegment(unit) {
				e.slots.retire(unit)
			}
		case units.IsZone(unit) && !media.Usable(unit):
		case !units.IsSegment(unit):
			e.space.Offer(unit, rank)
		case e.slots != nil:
		case plan.main.Holds(extent.Extent{Count: units.SegmentBlocks, Place: units.Place(unit)}):
			e.space.Offer(unit, rank)
		default:
			e.space.Evict(unit)
		}
	}
}

// resumeZones goes on in the part-written zones that have the most room.
func (e *engine) resumeZones(media *ondisk.Media, t *table) {
	var zones []int
	for zone, report := range media.Zones {
		partly := report.Condition == zbd.Opened || report.Condition == zbd.Closed
		if partly && e.space.State(zone) == space.Closed && (t.salt(zone) != 0) == media.Checksums {
			zones = append(zones, zone)
		}
	}
	slices.SortStableFunc(zones, func(a, b int) int { return cmp.Compare(media.Zones[a].WrittenBytes, media.Zones[b].WrittenBytes) })
	heads := []placer.Head{placer.Moved, placer.Bulk}
	for i := range e.room.streamHeads() {
		heads = append(heads, placer.FirstStream+placer.Head(i))
	}
	for i := range min(len(zones), len(heads)) {
		e.heads.resume(heads[i], zones[i])
	}
}

// loseMissing marks the blocks that the devices no longer hold as lost.
func (e *engine) loseMissing(missing []extent.Extent) error {
	for _, gone := range missing {
		if _, err := e.commits.reserve(); err != nil {
			return err
		}
		gone.Place = extent.Lost
		e.ledger.set(gone)
	}
	return nil
}

// rest gives back the memory of an engine that has nothing to do.
func (e *engine) rest() {
	e.gather.plan(nil)
	e.compactor.zones.Drop()
	e.compactor.segments.Drop()
	mapped.Discard(e.scratch)
}
