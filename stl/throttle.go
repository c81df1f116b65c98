package stl

import (
	"time"

	"stld/recovery"
	"stld/stl/internal/policy"
)

const (
	// maxOwedSeconds is the cleaning that a large write pays for when the cache is all but full.
	maxOwedSeconds = 1.0
	// extentBytes is what an extent takes on average.
	extentBytes = 24
	// inOrderWrites is the staged writes of a policy that places them one by one, each perhaps with a seek.
	inOrderWrites = 128
)

// limits bound the map: by memory, and by what a snapshot holds.
type limits struct {
	step    int32 // blocks
	extents int
	bytes   int64
	marks   policy.Marks
}

func (l *limits) init(layout *recovery.Layout, memoryBytes int64) {
	// One step or one trim adds extents before the limit is looked at again.
	l.extents = layout.MaxExtents - min(layout.MaxExtents/2, 4*int(l.step)+layout.MaxExtents/32)
	l.bytes, l.marks = max(memoryBytes, 64<<10), policy.Marks{Low: 0.88, High: 0.90}
}

// mapLoad is how full the map is, in extents.
func (v *Volume) mapLoad() policy.Load {
	l := &v.limits
	extents, bytes := v.table.Size()
	capacity := min(l.extents, int(l.bytes/extentBytes))
	return l.marks.Load(max(extents*capacity/l.extents, int(bytes*int64(capacity)/l.bytes)), capacity)
}

// view is what the turn shows to requests. It is guarded by mu.
type view struct {
	load, mapLoad policy.Load
	clean         bool // the cleaner is between its watermarks
	work          bool // Step has that, or something for a stream, to do
	// pressure rises from 0 at the high watermark to 1 when the cache or the map is full.
	pressure float64
	// The staging buffer never holds much more than the cache has room for, so
	// that a flush does not wait for cleaning.
	stageBlocks, stageWrites int

	durable  uint64
	bypassed bool

	cleaning       int // band, or -1
	cleaned        float64
	rewrites       int
	spare, retired int
}

func pressure(load policy.Load) float64 {
	if !load.Clean || load.Used <= load.High {
		return 0
	}
	return min(1, float64(load.Used-load.High)/float64(max(1, load.Capacity-load.High)))
}

// publish ends a turn.
func (v *Volume) publish() {
	c, ring := &v.cleaner, int(v.staging.ringBlocks)
	w := view{
		load: v.policy.Load(), mapLoad: v.mapLoad(), durable: v.commits.durable(), bypassed: v.commits.bypassed,
		cleaning: -1, rewrites: len(v.rewriter.rewrites), spare: v.zones.spare(), retired: v.zones.retired,
	}
	if c.strayBands > 0 && !w.load.Clean { // the policy does not count strays
		if all := c.strayMarks.Load(min(int(v.table.Total().Cached), c.main.Len()), c.main.Len()); all.Clean {
			w.load = all
		}
	}
	w.clean, w.pressure = w.load.Clean || w.mapLoad.Clean, max(pressure(w.load), pressure(w.mapLoad))
	w.work = w.clean || v.streams.refused || v.streams.lagging
	w.stageBlocks = min(ring, max(ring/8, (w.load.Capacity-w.load.Used)*3/4))
	w.stageWrites = min(maxStagedWrites, max(8, (w.mapLoad.Capacity-w.mapLoad.Used)/4))
	if v.traits.InOrder {
		w.stageWrites = min(w.stageWrites, inOrderWrites)
	}
	if c.started {
		at, _ := v.frontier(c.queue[0])
		w.cleaning, w.cleaned = c.queue[0], float64(at)/float64(max(1, c.end, v.table.Home(c.queue[0]).Len))
	}
	v.mu.Lock()
	if v.view = w; !w.clean {
		v.debt = 0
	}
	v.mu.Unlock()
	if w.work {
		v.background.wake()
	}
}

// throttle makes a write pay for cleaning, by the square of the pressure. The
// pressure settles where cleaning keeps up with writing, so writers are slowed
// by what each of them costs, and long before the cache is full.
func (v *Volume) throttle(blocks int) error {
	v.mu.RLock()
	p := v.view.pressure
	v.mu.RUnlock()
	if p == 0 {
		return nil
	}
	owed := maxOwedSeconds * p * p * (1 + 3*min(1, float64(blocks)/maxWriteBlocks)) / 4
	if v.owe(owed) <= 0 {
		return nil
	}
	began := time.Now()
	err := v.inTurn(func() {
		for debt := v.owe(0); owed > 0 && debt > 0 && v.view.clean && v.failure == nil; {
			before := v.cleaner.spent
			if !v.relieve(false) {
				break
			}
			v.publish()
			owed, debt = owed-(v.cleaner.spent-before), v.owe(before-v.cleaner.spent)
		}
	})
	v.counts.throttled.Add(int64(time.Since(began)))
	return err
}

// owe changes the writers' debt, and returns it.
func (v *Volume) owe(seconds float64) float64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.debt += seconds
	return v.debt
}
