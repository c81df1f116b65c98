package stl

import (
	"errors"

	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/placer"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
)

const (
	// seekBytes of the memory limit allow the map one extent that costs a read a seek. That
	// bounds what a scan of the volume costs, however small its extents are in memory.
	seekBytes = 10
	// minSeeks lets a small volume be as scattered as one of 150 GiB.
	minSeeks = 150_000
	// A zone of marginBlocks, 64 MiB, or more takes long enough to compact that a whole one is kept in hand.
	marginBlocks = 16384
	// victimsPerWrite bounds the compactions that follow a client's last write.
	victimsPerWrite = 4
	// maxFruitless is how many merges in a row a policy may ask for that free nothing. Writes then go to the zones.
	maxFruitless = 8
)

// need is how urgently one resource wants cleaning.
type need struct {
	clean bool
	// pressure rises from 0 at the high watermark to 1 where a write would have to wait.
	pressure float64
	fill     float64
}

func needOf(load policy.Load) need {
	n := need{clean: load.Clean, fill: float64(load.Used) / float64(max(1, load.Capacity))}
	if load.Clean && load.Used > load.High {
		n.pressure = min(1, float64(load.Used-load.High)/float64(max(1, load.Capacity-load.High)))
	}
	return n
}

// mapLimit bounds the map: by memory, by what a snapshot holds, and by the seeks of a scan.
type mapLimit struct {
	bytes, seeks int64
	// snapshotBytes is the most that may ever be committed.
	snapshotBytes int64
	// excess is how many times too large the map may be for now. It is above 1 while one that started too large shrinks.
	excess float64
	marks  policy.Marks
}

func newMapLimit(layout *ondisk.Layout, cacheSegments int, memoryBytes, proportionalBytes int64) mapLimit {
	// A step may add extents before the limit is looked at again.
	room := layout.MapBytes - int64(cacheSegments)*ondisk.NoteBytes
	room -= min(room/4, room/32+256<<10)
	return mapLimit{
		bytes: max(memoryBytes, 64<<10), seeks: max(minSeeks, proportionalBytes/seekBytes), snapshotBytes: room,
		marks: policy.Marks{Low: 0.89, High: 0.90},
	}
}

// upkeep decides which cleaning comes next. It belongs to the turn.
//
// Three things can run short: empty zones, the cache, and the map. Each has a
// watermark above which the background cleans, and writes pay for that by the
// pressure. Only a client's writes start cleaning, so trims alone move no data.
type upkeep struct {
	table     *table
	space     *space.Space
	room      *room
	compactor *compactor
	merger    *merger
	picker    *cleaner.Picker
	commits   *committer
	slots     *slotCache // or nil

	limit      mapLimit
	cacheMarks policy.Marks
	jobs       []cleaner.Job
	// roomUntil is the count of compactions at which the background stops, and mapArmed says that it may merge.
	roomUntil int64
	mapArmed  bool
	// fruitless counts the jobs of the policy since the cache last held other than cached blocks.
	cached    int64
	fruitless int
	// written says that a client has written since the disk was last idle with nothing to do.
	written bool
}

// start arms the merges of a map that is too large.
func (u *upkeep) start() {
	u.limit.excess = max(1, u.mapFill()/u.limit.marks.High)
	u.mapArmed, u.written = u.mapFill() > 1, true
}

// wrote is called for each batch of a client's writes.
func (u *upkeep) wrote() {
	u.roomUntil, u.mapArmed, u.written = u.compactor.done+victimsPerWrite+int64(u.room.streamHeads()), true, true
	u.compactor.futile, u.fruitless = 0, 0
	u.room.relax()
}

func (u *upkeep) memoryFill() float64 {
	return max(float64(u.table.extents.Bytes())/float64(u.limit.bytes), u.snapshotFill())
}

func (u *upkeep) snapshotFill() float64 {
	return float64(ondisk.SnapshotBytes(u.table.extents)) / float64(u.limit.snapshotBytes)
}

func (u *upkeep) mapFill() float64 {
	return max(u.memoryFill(), float64(u.table.extents.Total().Seeks)/float64(u.limit.seeks))
}

func (u *upkeep) mapNeed() need {
	const scale = 1 << 20
	l, fill := &u.limit, u.mapFill()
	l.excess = max(1, min(l.excess, fill/l.marks.Low))
	n := need{clean: l.marks.Load(int(fill*scale), scale).Clean && u.mapArmed, fill: min(1, fill)}
	if n.clean {
		n.pressure = min(max((fill/l.excess-l.marks.High)/(1-l.marks.High), 0), 1)
	} else {
		u.mapArmed = false
	}
	return n
}

// margin is the headroom below which zones are compacted. All of it is room that cleaning cannot work with.
func (u *upkeep) margin() int64 {
	if u.room.zoneBlocks < marginBlocks {
		return u.room.zoneBlocks / 2
	}
	return u.room.zoneBlocks
}

func (u *upkeep) roomNeed() need {
	high, headroom := u.margin(), u.room.headroom()+u.merger.promised()
	n := need{clean: u.compactor.busy() || headroom < high && u.compactor.done < u.roomUntil}
	if n.clean {
		n.pressure = min(max(float64(high-headroom)/float64(high), 0), 1)
	}
	return n
}

func (u *upkeep) cacheNeed() need {
	if u.slots != nil && !u.slots.suspended() {
		return needOf(u.slots.policy.Load())
	}
	// A full cache only sends writes to the zones, so none has to pay.
	segments := &u.space.Segments
	load := u.cacheMarks.Load(segments.Size-segments.Spare(), segments.Size-u.room.rescue())
	onlyOpen := load.Used == 1 && u.room.heads.room(placer.Small) > 0
	return need{clean: load.Clean && !onlyOpen || u.space.Evicting(), fill: min(1, needOf(load).fill)}
}

// costly reports whether large writes too should pass through the cache. Each is then copied once more,
// unless it dies there. But all that the cache holds adds to the room for cleaning, and so makes that cheaper.
func (u *upkeep) costly() bool {
	r := u.room
	cache := float64(u.space.Segments.Size) * float64(u.table.units.SegmentBlocks)
	saved := u.compactor.cost() * cache / (cache + float64(r.slack()) + 1)
	return saved > 0.5 && r.headroom() < 2*r.zoneBlocks
}

// step does one step for the resource that needs it most, and reports whether there was any to do.
func (u *upkeep) step() (bool, error) {
	room, cache, table := u.roomNeed(), u.cacheNeed(), u.mapNeed()
	if room.clean && room.pressure >= max(cache.pressure, table.pressure) {
		if worked, err := u.compactor.stepAhead(); worked || err != nil {
			return true, err
		}
		u.roomUntil = 0
	}
	const blocked = false
	if cache.clean && (cache.pressure >= table.pressure || !table.clean) {
		if worked, err := u.relieveCache(blocked); worked || err != nil {
			return true, err
		}
	}
	if table.clean || u.merger.busy() {
		return u.relieveMap()
	}
	return false, nil
}

// merge does a step of the merges that are lined up.
func (u *upkeep) merge() error {
	ended, err := u.merger.step()
	if ended && err == nil && u.slots != nil { // the papers count on a cleaned band's room at once
		return u.commits.commit()
	}
	return err
}

// relieveMap does one step towards a smaller map, and reports whether there was any to do.
func (u *upkeep) relieveMap() (bool, error) {
	if !u.merger.busy() {
		mayFill := u.memoryFill() > u.limit.marks.Low
		u.jobs = u.picker.Bands(u.jobs[:0], u.table.extents, mayFill)
		u.merger.plan(u.jobs)
	}
	if !u.merger.busy() {
		u.mapArmed = false
		return false, nil
	}
	return true, u.merge()
}

// relieveCache does one step towards room in the cache, and reports whether there was any to do. Blocked says that a write waits for it.
func (u *upkeep) relieveCache(blocked bool) (bool, error) {
	if u.space.Evicting() {
		worked, err := u.compactor.evict(&u.compactor.segments, u.compactor.mustLeave)
		if !worked && err == nil {
			err = u.commits.commit()
		}
		return true, err
	}
	if u.slots == nil {
		return u.compactor.evict(&u.compactor.segments, u.compactor.coldest)
	}
	if u.merger.busy() {
		return true, u.merge()
	}
	return u.begin(u.slots.policy.Next(blocked))
}

// begin does the first step of a policy's job, and reports whether there was any. No merge may be under way.
func (u *upkeep) begin(job policy.Job) (bool, error) {
	if len(job.Moves) > 0 {
		if err := u.slots.move(job.Moves); err != nil {
			return true, err
		}
		return true, u.slots.correct()
	}
	if cached := u.table.extents.Total().Cached; cached != u.cached {
		u.cached, u.fruitless = cached, 0
	} else if u.fruitless++; u.fruitless > maxFruitless {
		return false, nil
	}
	u.jobs = u.jobs[:0]
	for _, band := range job.Bands {
		u.jobs = append(u.jobs, cleaner.Job{Band: band, Keeps: u.slots.policy.Keeps})
	}
	u.merger.plan(u.jobs)
	if !u.merger.busy() {
		return false, nil
	}
	return true, u.merge()
}

// guardSnapshot merges if moves that no write asked for have let the map reach the limit of a snapshot. It reports whether it did.
func (u *upkeep) guardSnapshot() (bool, error) {
	if u.snapshotFill() < 1 {
		return false, nil
	}
	return u.relieveMap()
}

// makeMapRoom merges until the map may grow. One that no merge can shrink may outgrow its memory, but not a snapshot.
func (u *upkeep) makeMapRoom() error {
	l := &u.limit
	for u.memoryFill() >= l.excess || u.snapshotFill() >= 1 {
		worked, err := u.relieveMap()
		switch {
		case err != nil:
			return err
		case worked:
		case u.snapshotFill() < 1:
			l.excess = u.memoryFill() / l.marks.High
		default:
			return errors.New("the map fills its snapshot, and no merge can shrink it. Copy the data to another disk")
		}
	}
	return nil
}
