package stl

import (
	"bytes"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/retry"
	"stld/recovery"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

var policies = []string{"auto", "ucache", "hswd", "pore", "amphisbaena"}

func TestMain(m *testing.M) {
	debug.SetGCPercent(300) // the heap is tiny, and every written block is garbage soon
	retry.Sleep = func(time.Duration) {}
	os.Exit(m.Run())
}

func forEachPolicy(t *testing.T, test func(t *testing.T, policy string)) {
	forPolicies(t, policies, test)
}

func forPolicies(t *testing.T, names []string, test func(t *testing.T, policy string)) {
	for _, policy := range names {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			test(t, policy)
		})
	}
}

func fromEnv(t testing.TB, name string, otherwise uint64) uint64 {
	if os.Getenv(name) == "" {
		return otherwise
	}
	n, err := strconv.ParseUint(os.Getenv(name), 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return n
}

// seeded returns the test's source of chance, and prints its seed.
func seeded(t testing.TB) *rand.Rand {
	seed := fromEnv(t, "STLD_SEED", 1)
	t.Logf("STLD_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// shape is a kind of drive. The zones are tiny, so that a short run fills the cache and wraps the journal often.
type shape struct {
	name               string
	zones              string // c: conventional, s: sequential, x: a short last one
	zoneBlocks         int64
	capacityBlocks     int64
	maxOpen, maxActive int
	cacheBlocks        int64
}

const twentyZones = "ssssssssssssssssssss"

var (
	smr       = shape{name: "smr", zones: "cccc" + twentyZones + "ssss", zoneBlocks: 64}
	scattered = shape{name: "scattered", zones: "sscsc" + twentyZones + "cscsc" + "x", zoneBlocks: 64, maxOpen: 3}
	hybrid    = shape{name: "hybrid", zones: "cccc" + twentyZones + "ssss", zoneBlocks: 64, cacheBlocks: 256}
	zns       = shape{name: "zns", zones: twentyZones + "ssssssss", zoneBlocks: 64, capacityBlocks: 48, maxOpen: 4, maxActive: 6, cacheBlocks: 448}
	// overflowing has so many zones that its conventional ones pay for the checksums.
	overflowing = shape{name: "overflowing", zones: "cccccccc" + strings.Repeat("s", 40), zoneBlocks: 32}
	shapes      = []shape{smr, scattered, hybrid, zns, overflowing}
)

func (s shape) make() (zoned, cache *crashdisk.Disk) {
	var zones []zbd.Zone
	for _, kind := range s.zones {
		z := zbd.Zone{CapacityBytes: s.zoneBlocks * blockSize, Condition: zbd.Empty}
		switch {
		case kind == 'c':
			z.Condition = zbd.Conventional
		case kind == 'x':
			z.CapacityBytes /= 2
		case s.capacityBlocks > 0:
			z.CapacityBytes = s.capacityBlocks * blockSize
		}
		zones = append(zones, z)
	}
	if s.cacheBlocks > 0 {
		cache = crashdisk.Plain(s.cacheBlocks)
	}
	return crashdisk.New(zbd.Geometry{ZoneBytes: s.zoneBlocks * blockSize, MaxOpen: s.maxOpen, MaxActive: s.maxActive}, zones), cache
}

// rig is a volume on test devices, with a model of what each block may hold.
type rig struct {
	testing.TB
	*Volume
	// tx looks into the log while nothing else runs.
	tx           *zonelog.Tx
	random       *rand.Rand
	zoned, cache *crashdisk.Disk
	store        *memoryStore
	settings     Options
	logged       bytes.Buffer

	version uint32
	current map[int64]content   // what reads must give; zeros if absent
	allowed map[int64][]content // what a block may be after a crash, beside current
	doubted map[int64]content   // what it was before a write that has not been answered
	heads   [3]int64            // of streams
	size    int64
	// mayFail lets a request fail if the volume has; mayLose lets a read give EIO.
	mayFail, mayLose bool
	blind            bool // reads are not looked at
	unknown          []int64
	interleaved      int64 // clients' requests that were aimed at a run of cleaning
	formatting       ondisk.FormatOptions
}

func settingsFor(policy string) Options {
	c := conf.Default("test", "test")
	c.Cache.Policy, c.Cache.IdleAfter = policy, 20*time.Millisecond
	c.Cache.UCache.BucketBytes = 8 * blockSize
	c.Cache.Amphisbaena.ChunkBytes, c.Cache.Amphisbaena.Period, c.Cache.Amphisbaena.Window = 4*blockSize, 50, 16
	return Options{Cache: c.Cache, ReadCache: c.ReadCache, Manual: true}
}

// blankRig has devices that are not formatted.
func blankRig(t testing.TB, s shape, policy string, random *rand.Rand) *rig {
	r := &rig{TB: t, random: random, store: &memoryStore{}, settings: settingsFor(policy),
		current: map[int64]content{}, allowed: map[int64][]content{}, doubted: map[int64]content{}}
	r.zoned, r.cache = s.make()
	r.settings.Store, r.settings.Log = r.store, zerolog.New(zerolog.SyncWriter(&r.logged))
	if r.cache != nil {
		r.settings.ReadCache.SizeBytes, r.settings.ReadCache.RAMBytes, r.settings.ReadCache.Period = 48*blockSize, 8*blockSize, 5
	}
	return r
}

func newRig(t testing.TB, s shape, policy string) *rig {
	r := blankRig(t, s, policy, seeded(t))
	r.format()
	r.open()
	t.Cleanup(r.kill)
	return r
}

func (r *rig) must(err error) {
	if err != nil && r.mayFail && r.Volume != nil && r.Stats().Failure != nil {
		panic(stop{})
	}
	if err != nil {
		r.Helper()
		r.Fatal(err)
	}
}

func (r *rig) disks() recovery.Disks {
	d := recovery.Disks{Zoned: r.zoned, ZonedName: "the-disk", CacheName: "the-ssd"}
	if r.cache != nil {
		d.Cache = r.cache
	}
	return d
}

func (r *rig) format() {
	r.formatting.Force = true
	_, err := ondisk.Format(ondisk.Disks(r.disks()), r.formatting)
	r.must(err)
}

func (r *rig) tryOpen() (err error) {
	if r.Volume, err = Open(r.disks(), r.settings); err == nil {
		r.adopt(r.Volume)
	}
	return err
}

func (r *rig) adopt(v *Volume) {
	r.Volume, r.size = v, v.Size()
	v.log.Inspect(func(tx *zonelog.Tx) { r.tx = tx })
}

func (r *rig) open() {
	r.Helper()
	r.must(r.tryOpen())
}

func (r *rig) close() {
	r.Helper()
	r.must(r.Close())
	r.Volume = nil
	clear(r.allowed)
}

// kill ends the process, and leaves the devices as they are.
func (r *rig) kill() {
	v := r.Volume
	if r.Volume = nil; v != nil {
		v.background.stop()
		_ = v.log.Close()
	}
}

// cut loses the power of each device by itself.
func (r *rig) cut() {
	r.kill()
	if r.zoned.Cut(r.random); r.cache != nil {
		r.cache.Cut(r.random)
	}
}

func (r *rig) restart() {
	r.Helper()
	r.close()
	r.open()
}

func (r *rig) bandBlocks() int32 { return r.tx.Map().BandBlocks() }

// unitOf returns the unit that holds a block, which must not be staged.
func (r *rig) unitOf(block int64) int {
	unit, _ := r.tx.Units().Of(r.tx.Map().At(extent.Block(block), extent.Block(block+1)).Place)
	return unit
}

// blocksIn returns a test for the blocks that a unit holds now.
func (r *rig) blocksIn(units ...int) func(block int64) bool {
	held := map[int64]bool{}
	for block := range r.size / blockSize {
		held[block] = r.tx.Map().At(extent.Block(block), extent.Block(block+1)).Place.Stored() && slices.Contains(units, r.unitOf(block))
	}
	return func(block int64) bool { return held[block] }
}
