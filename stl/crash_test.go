package stl

import (
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/ondisk"
	"stld/recovery"
	"stld/stl/internal/cleaner"
	"stld/zbd"
)

// stop is the panic with which a device ends the process in the middle of a command.
type stop struct{}

// stopAfter runs f until it has passed a number of points: there is one before
// each device command, and one after. It reports whether f was stopped.
func (r *rig) stopAfter(points int, f func()) (stopped bool) {
	hook := func(c crashdisk.Command) error {
		if c.Kind != crashdisk.Read || !c.Done {
			if points--; points < 0 {
				panic(stop{})
			}
		}
		return nil
	}
	r.setHook(hook)
	defer func() {
		r.setHook(nil)
		if p := recover(); p == (stop{}) {
			stopped = true
		} else if p != nil {
			panic(p)
		}
	}()
	f()
	return false
}

func (r *rig) setHook(hook func(crashdisk.Command) error) {
	if r.zoned.Hook = hook; r.cache != nil {
		r.cache.Hook = hook
	}
}

// rewindStore brings the store back as of any earlier checkpoint, or gone.
func (r *rig) rewindStore() {
	switch n := len(r.store.states); r.random.IntN(4) {
	case 0:
		r.store.states = r.store.states[:r.random.IntN(n+1)]
	case 1:
		r.store.states = r.store.states[:max(0, n-1)]
	}
}

// vary picks the parameters of every policy anew.
func (r *rig) vary() {
	pick := func(choices ...string) string { return choices[r.random.IntN(len(choices))] }
	c := &r.settings.Cache
	c.UCache.Promotion, c.UCache.BucketBytes = pick("copy", "map"), []int64{1, 5, 8, 8, 64}[r.random.IntN(5)]*blockSize
	c.HSWD.Placement, c.HSWD.Victim = pick("full", "set"), pick("most", "fifo", "lru")
	c.PORE.Scheme = pick("bl", "cf", "pf", "lru", "lru-band")
	r.settings.ReadCache.Policy = pick("wec", "lru")
	if r.cache != nil {
		r.settings.ReadCache.SizeBytes = 24 * r.random.Int64N(3) * blockSize
	}
}

// tighten sometimes lowers the bounds that so small a volume would never meet,
// so that commits and cleaning come in the middle of other jobs.
func (r *rig) tighten() {
	if r.random.IntN(3) == 0 {
		r.tuning.MaxChanges = 3 + r.random.IntN(8)
	}
	if r.random.IntN(3) == 0 {
		r.tuning.ScanExtents, r.tuning.PieceBlocks = 1, 1+r.random.Int32N(8)
	}
	if r.random.IntN(4) == 0 {
		r.tuning.SpotSeconds, r.tuning.SpotShare = 0.01, 0.5
	}
	switch r.random.IntN(8) {
	case 0:
		r.plan.limit.Seeks, r.plan.limit.PieceBlocks = 5+r.random.Int64N(40), math.MaxInt64
	case 1:
		r.plan.limit.Bytes = int64(r.tx.Map().Bands()) * (48 + r.random.Int64N(20))
	}
}

// reached counts what a simulation has done, so that it cannot pass by doing little.
type reached struct {
	compactions, merges, spots, migrations, scarce, torn, scrubs, interleaved atomic.Int64
}

func (n *reached) note(r *rig) {
	if r.Volume == nil {
		return
	}
	n.compactions.Add(r.seen().Compactions)
	n.merges.Add(r.seen().Merges)
	n.spots.Add(r.seen().Spots)
	n.interleaved.Add(r.interleaved)
	r.interleaved = 0
	if r.tx.Scarce() {
		n.scarce.Add(1)
	}
	if r.tx.Map().Note(ondisk.NoteScrubEnded) != 0 {
		n.scrubs.Add(1)
	}
}

// tear leaves a block that is being written unreadable. An overwrite in place would then lose its block, as on any disk.
func (r *rig) tear() bool {
	home, inPlace := r.zoned, r.settings.Cache.Policy != "auto"
	if r.cache != nil && r.random.IntN(2) == 0 {
		home = r.cache
	}
	blocks := home.Unflushed()
	if inPlace || len(blocks) == 0 {
		return false
	}
	home.Tear(blocks[r.random.IntN(len(blocks))])
	return true
}

// spoilAZone turns a sequential zone read-only that is not full, and so may be needed next.
func (r *rig) spoilAZone() bool {
	zones, err := zbd.Zones(r.zoned)
	r.must(err)
	for _, zone := range r.random.Perm(len(zones)) {
		if c := zones[zone].Condition; zone >= 2 && (c == zbd.Closed || c == zbd.Empty) {
			r.zoned.SetCondition(zone, zbd.ReadOnly)
			return true
		}
	}
	return false
}

// simulate runs one volume through a number of power cuts, and through deaths of the process between them.
func simulate(t *testing.T, policy string, seed uint64, cuts int, n *reached) {
	r := blankRig(t, shapes[seed%uint64(len(shapes))], "auto", rand.New(rand.NewPCG(seed, 1)))
	defer r.kill()
	defer func() {
		if t.Failed() {
			t.Logf("to repeat: STLD_SEED=%d go test ./stl -run '%s'", seed, t.Name())
		}
	}()
	r.vary()
	r.formatting.NoChecksums = r.random.IntN(6) == 0
	old, torn := r.random.IntN(3) == 0, false
	if old {
		r.formatOld()
	} else {
		r.format()
	}
	state, err := ondisk.Recover(ondisk.Disks(r.disks()), nil)
	r.must(err)
	spare := -state.Bands
	for zone := range state.Zones {
		if state.Usable(zone) {
			spare++
		}
	}
	for round := 0; cuts > 0; round++ {
		if round%10 == 0 && round > 0 && !old && r.random.IntN(2) == 0 { // zones are short only on a full volume
			r.settings.ReadOnly = false
			r.open()
			r.acceptCrash()
			r.fill()
			r.kill()
		}
		if r.settings.Cache.Policy = policy; policy == "changing" {
			r.settings.Cache.Policy = policies[r.random.IntN(len(policies))]
			r.vary()
		}
		// Recovery is stopped too. A reader may look in between, and what it saw must stay.
		r.settings.ReadOnly = r.random.IntN(6) == 0
		if !r.stopAfter(r.random.IntN(120), r.open) {
			r.acceptCrash()
			if r.tighten(); !r.settings.ReadOnly {
				r.stopAfter(r.random.IntN(1+r.random.IntN(1200)), func() {
					for range 400 {
						r.act()
					}
					r.close()
				})
			}
		}
		n.note(r)
		if r.kill(); r.settings.ReadOnly || r.random.IntN(4) > 0 {
			if r.random.IntN(2) == 0 && r.tear() {
				torn = true
				n.torn.Add(1)
			}
			r.cut()
			if r.random.IntN(4) == 0 && spare > 3 && r.spoilAZone() {
				spare--
			}
			r.rewindStore()
			cuts--
		}
	}
	r.settings.ReadOnly = false
	r.open()
	r.acceptCrash()
	r.close()
	if strings.Contains(r.logged.String(), " damaged") && !torn {
		t.Fatal("a cut was taken for damage: ", &r.logged)
	}
	if old {
		n.migrations.Add(1)
	}
	r.expectSound()
}

func (r *rig) check() recovery.Report {
	r.Helper()
	report, err := recovery.Check(r.disks(), r.settings.Store, func(string) {})
	r.must(err)
	return report
}

func (r *rig) expectSound() {
	r.Helper()
	if report := r.check(); !report.Sound {
		r.Fatalf("check: %q", report.Problems)
	}
}

// TestPowerCuts makes STLD_CUTS cuts in all, with seeds from STLD_SEED on.
func TestPowerCuts(t *testing.T) {
	const cutsPerVolume = 50
	names, total := append(policies[:len(policies):len(policies)], "changing"), uint64(3000)
	if testing.Short() {
		total = 600
	}
	total, first := fromEnv(t, "STLD_CUTS", total), fromEnv(t, "STLD_SEED", 1)
	volumes := (total-1)/uint64(cutsPerVolume*len(names)) + 1
	t.Logf("%d cuts, STLD_SEED=%d", volumes*uint64(cutsPerVolume*len(names)), first)
	var n reached
	t.Cleanup(func() {
		for name, count := range map[string]*atomic.Int64{
			"compactions": &n.compactions, "merges": &n.merges, "merges of spots": &n.spots, "migrations": &n.migrations,
			"requests inside a run of cleaning": &n.interleaved,
			"runs short of zones":               &n.scarce, "torn sectors": &n.torn, "runs after a whole scrub": &n.scrubs,
		} {
			if t.Logf("%d %s", count.Load(), name); count.Load() == 0 && volumes >= 10 && !t.Failed() {
				t.Errorf("the simulation had no %s", name)
			}
		}
	})
	for _, policy := range names {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			for seed := first; seed < first+volumes; seed++ {
				simulate(t, policy, seed, cutsPerVolume, &n)
			}
		})
	}
}

// pointStep is the distance between the cuts of a sweep. The race detector's run takes a sample.
func pointStep() int {
	if testing.Short() {
		return 5
	}
	return 1
}

// scenario has a stream, a merge, a compaction, a trim, a checkpoint and a wrap.
func (r *rig) scenario() {
	band := int64(r.bandBlocks())
	for at := int64(0); at < band+16; at += 8 {
		r.writeBlocks(band+at, 8)
	}
	r.flush()
	for i := range int64(10) {
		r.writeBlocks(i*7%20*3, 2)
		r.flush()
	}
	r.must(r.Checkpoint())
	r.trim(3*band*blockSize, band*blockSize)
	r.writeBlocks(5, 1)
	r.mergeJob(cleaner.Job{Band: 0})
	for range 4 {
		r.clean(r.compacting)
	}
	r.drain()
	r.writeBlocks(9, 3)
	r.close()
}

func TestCutAtEveryCommand(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, s := range []shape{smr, zns} {
			base := newRig(t, s, policy)
			base.writeBlocks(0, 4*int64(base.bandBlocks()))
			base.drain()
			base.close()
			for points, stopped := 0, true; stopped; points += pointStep() {
				r := base.fork(uint64(points))
				r.open()
				v := r.Volume
				v.background.wraps = make(chan struct{}, 1)
				stopped = r.stopAfter(points, r.scenario)
				r.cut()
				r.rewindStore()
				r.open()
				r.acceptCrash()
				r.kill()
				if stats := v.Stats(); !stopped {
					wrapped := len(v.background.wraps) > 0
					if t.Logf("%s: %d points", s.name, points); stats.Merges == 0 || stats.Compactions == 0 || !wrapped {
						t.Fatalf("the scenario had %d merges and %d compactions; it wrapped: %t", stats.Merges, stats.Compactions, wrapped)
					}
				}
			}
		}
	})
}

// fork copies a closed rig.
func (r *rig) fork(seed uint64) *rig {
	f := &rig{TB: r.TB, random: rand.New(rand.NewPCG(seed, 2)), zoned: r.zoned.Clone(), settings: r.settings, version: r.version, size: r.size,
		formatting: r.formatting, store: &memoryStore{states: []storeState{r.store.current()}}, current: map[int64]content{}, allowed: map[int64][]content{}, doubted: map[int64]content{}}
	maps.Copy(f.current, r.current)
	if f.settings.Store = f.store; r.cache != nil {
		f.cache = r.cache.Clone()
	}
	return f
}

func TestCutDuringFormat(t *testing.T) {
	for _, s := range shapes {
		base := newRig(t, s, "auto")
		for range 200 {
			base.act()
		}
		base.close()
		outcomes := map[string]int{}
		for points, stopped := 0, true; stopped; points += pointStep() {
			r := base.fork(uint64(points))
			stopped = r.stopAfter(points, r.format)
			r.cut()
			err := r.tryOpen()
			switch {
			case errors.Is(err, recovery.ErrUnformatted) && stopped:
				outcomes["none"]++
				r.format()
				r.open()
				clear(r.current)
			case err != nil:
				t.Fatalf("%s, after %d points: %v", s.name, points, err)
			case r.ID() == base.check().Volume && stopped:
				outcomes["old"]++
			default:
				outcomes["new"]++
				clear(r.current)
			}
			r.expectAll()
			r.kill()
		}
		if len(outcomes) != 3 {
			t.Errorf("%s: outcomes %v", s.name, outcomes)
		}
	}
}

// A record that only carries data has no flush before it, so the wrap must have flushed its own snapshot.
func TestCutRightAfterAWrap(t *testing.T) {
	base := newRig(t, smr, "auto")
	base.close()
	for seed := range uint64(40) {
		r := base.fork(seed)
		r.open()
		r.background.wraps = make(chan struct{}, 1)
		for len(r.background.wraps) == 0 {
			r.writeBlocks(0, 1)
			r.must(r.update(r.placeAll()))
		}
		r.writeBlocks(1, 1)
		r.stopAfter(2, r.flush)
		r.cut()
		r.open()
		if r.acceptCrash(); strings.Contains(base.logged.String(), "damaged") {
			t.Fatalf("seed %d: %s", seed, &base.logged)
		}
		r.kill()
	}
}
