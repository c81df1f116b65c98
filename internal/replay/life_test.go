package replay

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"stld/internal/units"
)

// The model's times repeat exactly, so a life that gets slower is a change of the engine.
func TestASmallLifeDoesNotFallBack(t *testing.T) {
	for fullness, most := range map[units.Share]struct{ fill, churn float64 }{0.8: {1.05, 1.95}, 0.9: {1.05, 3.35}} {
		o := smallFiles()
		o.Input.Fullness, o.Disk = fullness, Disk{Empty: true, Conventional: new(5), Sequential: 300}
		p := run(t, o).Policies[0]
		if p.Fill.OfConventional > most.fill || p.Churn.OfConventional > most.churn || p.Latency.MaxSeconds > 1 {
			t.Errorf("at %v: the fill %+v, the churn %+v", fullness, p.Fill, p.Churn)
		}
	}
}

func TestWritersSlowDownSmoothlyWhereCleaningIsDearest(t *testing.T) {
	const zones, zoneMiB = 1500, 128
	random := rand.New(rand.NewPCG(1, 1))
	var lines []string
	for range 3000 {
		lines = append(lines, fmt.Sprintf("write %d %d", random.Int64N((zones-8)*zoneMiB)*units.MiB, units.MiB))
	}
	o := timed(fioLog(t, lines...), Timing{})
	o.Timing, o.Disk = nil, Disk{ZoneBytes: zoneMiB * units.MiB, Conventional: new(5), Sequential: zones}
	if p := run(t, o).Policies[0]; p.WriteAmplification < 30 || p.Latency.MaxSeconds > 2 {
		t.Errorf("a write amplification of %g, and %+v", p.WriteAmplification, p.Latency)
	}
}

// agedStore is an fio log. An object store fills 80% of 10 GiB and is written over flat out, with no read and no flush.
// Five minutes of light load follow: each second about ten reads, two small flushed writes and two replaced objects.
func agedStore() (lines []string) {
	const objectBytes, slots, kept = 2 * units.MiB, 312 * 16, 320 * 16 * 8 / 10
	random := rand.New(rand.NewPCG(1, 1))
	add := func(op string, offset, length int64) {
		lines = append(lines, fmt.Sprintf("%s %d %d", op, offset, length))
	}
	var offsets []int64 // the first are live; slot 0 takes the small writes
	for slot := range int64(slots - 1) {
		offsets = append(offsets, (slot+1)*objectBytes)
	}
	replace := func() {
		live, free := random.IntN(kept), kept+random.IntN(len(offsets)-kept)
		add("write", offsets[free], objectBytes)
		add("trim", offsets[live], objectBytes)
		offsets[live], offsets[free] = offsets[free], offsets[live]
	}
	for _, offset := range offsets[:kept] {
		add("write", offset, objectBytes)
	}
	for range 3 * slots / 2 {
		replace()
	}
	lines = append(lines, wait(20*time.Minute))
	for range 5 * 60 * 1000 {
		switch draw := random.IntN(1000); {
		case draw < 10:
			add("read", offsets[random.IntN(kept)], 256*units.KiB)
		case draw < 12:
			add("write", random.Int64N(objectBytes/4096)*4096, 4096)
			add("sync", 0, 0)
		case draw < 14:
			replace()
		}
		lines = append(lines, wait(time.Millisecond))
	}
	return lines
}

func TestAnAgedVolumeUnderLightLoadFeelsLikeAConventionalDisk(t *testing.T) {
	o := timed(fioLog(t, agedStore()...), Timing{})
	o.Disk = Disk{Empty: true, ZoneBytes: 32 * units.MiB, Conventional: new(5), Sequential: 320}
	r := run(t, o)
	got, plain := r.Policies[0].Timed, r.Conventional.Timed
	if amplification := r.Policies[0].WriteAmplification; r.Warnings != nil || amplification < 1.25 {
		t.Fatalf("the life is not aged and light: a write amplification of %g, and %q", amplification, r.Warnings)
	}
	for name, c := range map[string]struct{ got, plain, most float64 }{
		"a read's median":  {got.Read.MedianSeconds, plain.Read.MedianSeconds, 1.5},
		"a read's p95":     {got.Read.P95Seconds, plain.Read.P95Seconds, 1.8},
		"a flush's median": {got.Flush.MedianSeconds, plain.Flush.MedianSeconds, 2.5},
		"a flush's p95":    {got.Flush.P95Seconds, plain.Flush.P95Seconds, 3},
	} {
		t.Logf("%s is %s, %s a conventional disk's", name, duration(c.got), times(c.got/c.plain))
		if c.got > c.most*c.plain {
			t.Errorf("%s is over %g times a conventional disk's", name, c.most)
		}
	}
}
