package stl

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"stld/conf"
	"stld/internal/ondisk"
	"stld/internal/replay/diskmodel"
	"stld/recovery"
	"stld/stl/internal/schedule"
	"stld/stl/internal/tuning"
)

const (
	feltZoneBytes, feltZones, objectBytes = 32 << 20, 320, 2 << 20
	feltSlots                             = (feltZones - 8) * feltZoneBytes / objectBytes
)

type blockDevice interface {
	ReadAt([]byte, int64) (int, error)
	WriteAt([]byte, int64) (int, error)
	Trim(offset, length int64) error
	Flush() error
}

// objects is a store that fills 80% of a disk. Slot 0 is the log of a client that flushes.
type objects struct {
	*testing.T
	disk       blockDevice
	mu         sync.Mutex
	random     *rand.Rand
	live, free []int64
}

var objectData = make([]byte, objectBytes)

func newObjects(t *testing.T, disk blockDevice) *objects {
	o := &objects{T: t, disk: disk, random: seeded(t)}
	for slot := int64(1); slot < feltSlots; slot++ {
		if slot < feltZones*feltZoneBytes/objectBytes*8/10 {
			o.live = append(o.live, slot)
		} else {
			o.free = append(o.free, slot)
		}
	}
	return o
}

// answered allows for the way from a client and back.
func (o *objects) answered(err error) {
	if err != nil {
		o.Error(err)
	}
	time.Sleep(200 * time.Microsecond)
}

func (o *objects) write(slot int64) {
	for at := int64(0); at < objectBytes; at += 1 << 20 { // as the NBD server cuts it
		_, err := o.disk.WriteAt(objectData[:1<<20], slot*objectBytes+at)
		o.answered(err)
	}
}

func (o *objects) replace() {
	i, j := o.random.IntN(len(o.live)), o.random.IntN(len(o.free))
	o.write(o.free[j])
	o.mu.Lock()
	o.live[i], o.free[j] = o.free[j], o.live[i]
	o.mu.Unlock()
	o.answered(o.disk.Trim(o.free[j]*objectBytes, objectBytes))
}

func (o *objects) read(random *rand.Rand) {
	o.mu.Lock()
	slot := o.live[random.IntN(len(o.live))]
	o.mu.Unlock()
	_, err := o.disk.ReadAt(objectData[:256<<10], slot*objectBytes)
	o.answered(err)
}

func (o *objects) sync(random *rand.Rand) {
	_, err := o.disk.WriteAt(objectData[:blockSize], random.Int64N(objectBytes/blockSize)*blockSize)
	o.answered(err)
	o.answered(o.disk.Flush())
}

// agedObjects returns a store on a volume that has been written over at full speed.
func agedObjects(t *testing.T) (*objects, *Volume, *liveDrive) {
	r := rig{TB: t}
	model, err := diskmodel.NewDevice(diskmodel.Layout{ZoneBytes: feltZoneBytes, Conventional: 5, Sequential: feltZones}, nil)
	r.must(err)
	model.Remember()
	device := &liveDevice{Device: model}
	disks := recovery.Disks{Zoned: device, ZonedName: "disk"}
	_, err = ondisk.Format(ondisk.Disks(disks), ondisk.FormatOptions{Force: true})
	r.must(err)
	settings := Options{Cache: conf.Default("test", "test").Cache, Manual: true, Clock: time.Now}
	v, err := Open(disks, settings)
	r.must(err)
	model.Forget()
	v.schedule, v.counts.zoned.schedule = nil, nil
	o := newObjects(t, v)
	for _, slot := range o.live {
		o.write(slot)
	}
	for range 3 * feltSlots / 2 {
		o.replace()
		_, err := v.Step(false)
		r.must(err)
	}
	// A device that keeps no data cannot be opened again, so this stands for a restart.
	drive := newLiveDrive(t, model.Size())
	device.drive.Store(drive)
	v.schedule, v.options.Manual = schedule.New(time.Now, tuning.DefaultSchedule()), false
	v.counts.zoned.schedule = v.schedule
	v.background.start(v)
	t.Cleanup(func() { r.must(v.Close()) })
	return o, v, drive
}

// load is what clients do all along: so many reads, flushes and replaced objects a second.
type load struct {
	reads, flushes, objects float64
	// readers read without a pause, and burst is a share of the volume.
	readers int
	burst   float64
}

// paced calls do when each request is due, until it returns false.
func paced(rate float64, random *rand.Rand, do func(due time.Time) bool) {
	for due := time.Now(); ; {
		due = due.Add(time.Duration(random.ExpFloat64() / rate * 1e9))
		if time.Sleep(time.Until(due)); !do(due) {
			return
		}
	}
}

// feel returns the seconds of each figure. Latency counts from when a request was due.
func (o *objects) feel(l load) map[string]float64 {
	var mu sync.Mutex
	var clients sync.WaitGroup
	phase, waits, figures := "light", map[string][]float64{}, map[string]float64{}
	enter := func(next string) { mu.Lock(); phase = next; mu.Unlock() }
	timed := func(name string, due time.Time, request func()) bool {
		mu.Lock()
		in := phase
		mu.Unlock()
		request()
		mu.Lock()
		defer mu.Unlock()
		waits[in+" "+name] = append(waits[in+" "+name], time.Since(due).Seconds())
		return phase != ""
	}
	beside := func(name string, seed uint64, rate float64, request func(*rand.Rand)) {
		random := rand.New(rand.NewPCG(seed, 9))
		clients.Go(func() {
			for rate == 0 && timed(name, time.Now(), func() { request(random) }) {
			}
			if rate > 0 {
				paced(rate, random, func(due time.Time) bool { return timed(name, due, func() { request(random) }) })
			}
		})
	}
	beside("flush", 0, l.flushes, o.sync)
	for i := range max(1, l.readers) {
		beside("read", uint64(1+i), l.reads, o.read)
	}
	for cycle := range 3 {
		enter("light")
		end := time.Now().Add(30 * time.Second)
		paced(l.objects, rand.New(rand.NewPCG(uint64(cycle), 8)), func(time.Time) bool { o.replace(); return time.Now().Before(end) })
		enter("burst")
		began := time.Now()
		for range int(l.burst * feltSlots) {
			o.replace()
		}
		if o.answered(o.disk.Flush()); cycle > 0 {
			figures["burst"] += time.Since(began).Seconds() / 2
		}
		time.Sleep(2 * time.Second)
	}
	enter("flat out")
	began, written := time.Now(), 0.0
	for ; time.Since(began) < 20*time.Second; written += objectBytes {
		o.replace()
	}
	figures["flat out GiB"] = time.Since(began).Seconds() / written * (1 << 30)
	enter("")
	clients.Wait()
	for name, seconds := range waits {
		slices.Sort(seconds)
		figures[name+" p50"], figures[name+" p95"] = seconds[len(seconds)/2], seconds[len(seconds)*95/100]
	}
	return figures
}

// The running engine beside a conventional disk, both in a simulated time that no other work on the machine changes.
// The order of goroutines still moves a figure by a few percent.
func TestAgedVolumeFeelsLikeAConventionalDisk(t *testing.T) {
	for name, c := range map[string]struct {
		load
		limits map[string]float64
	}{
		"usual": {load{reads: 10, flushes: 2, objects: 2, burst: 0.04}, map[string]float64{
			"burst": 1.3, "light flush p50": 2.5, "light flush p95": 3, "light read p50": 1.5, "light read p95": 1.8,
			"flat out GiB": 3.7, "flat out flush p95": 1, "flat out read p95": 1,
		}},
		"busier": {load{reads: 20, flushes: 5, objects: 3, burst: 0.01}, map[string]float64{
			"burst": 1.3, "light flush p50": 2.5, "light flush p95": 3, "light read p50": 1.5, "light read p95": 1.8,
			"flat out GiB": 3.6, "flat out flush p95": 1.5, "flat out read p95": 1,
		}},
		// These leave no gaps, so a burst finds nothing prepared.
		"sixteen readers": {load{readers: 16, flushes: 2, objects: 2, burst: 0.01}, map[string]float64{
			"burst": 5, "light flush p50": 2.5, "light flush p95": 3, "light read p50": 1.5, "light read p95": 2,
			"flat out GiB": 4.3, "flat out flush p95": 1.5, "flat out read p95": 2,
		}},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && name != "usual" {
				return
			}
			synctest.Test(t, func(t *testing.T) {
				theirs := newObjects(t, newLiveDrive(t, feltZones*feltZoneBytes)).feel(c.load)
				o, _, _ := agedObjects(t)
				ours := o.feel(c.load)
				for _, figure := range slices.Sorted(maps.Keys(c.limits)) {
					ratio, report := ours[figure]/theirs[figure], t.Logf
					if !(ratio <= c.limits[figure]) {
						report = t.Errorf
					}
					report("%-20s %7.0f ms against %6.0f: %.2f times, of at most %.1f", figure, 1e3*ours[figure], 1e3*theirs[figure], ratio, c.limits[figure])
				}
			})
		})
	}
}
