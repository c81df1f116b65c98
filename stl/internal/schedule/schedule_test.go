package schedule

import (
	"testing"
	"time"

	"stld/stl/internal/tuning"
)

// rig is a scheduler whose time passes only when a test says so.
type rig struct {
	*Scheduler
	*tuning.Schedule
	now time.Duration
}

func newRig() *rig {
	r := &rig{Schedule: tuning.DefaultSchedule()}
	r.Scheduler = New(func() time.Time { return time.Unix(0, 0).Add(r.now) }, r.Schedule)
	return r
}

func (r *rig) request(kind Request, blocks int) {
	r.Begin(kind, blocks)
	r.now += time.Millisecond
	r.End(kind)
}

const never, worked = time.Minute, true

// wait is how long a class waits for the disk, which it then has.
func (r *rig) wait(class Class) time.Duration {
	const reads = false
	began := r.now
	for r.now-began < never {
		pause := r.Acquire(class, reads).Pause
		if pause == 0 {
			return r.now - began
		}
		r.now += pause
	}
	return never
}

func TestWhoWaitsForARequestThatDoesNotEnd(t *testing.T) {
	s := tuning.DefaultSchedule()
	for kind, waits := range map[Request]map[Class]time.Duration{
		Read:  {Due: s.DuePatience, Scrub: s.ScrubPatience, Ahead: never},
		Flush: {Owed: 0, Due: s.DuePatience, Scrub: s.ScrubPatience, Ahead: never},
		Write: {Owed: 0, Due: 0, Scrub: s.ScrubPatience, Ahead: never},
	} {
		for class, want := range waits {
			r := newRig()
			r.Begin(kind, 0)
			if got := r.wait(class); got < want || got > want+s.BusyGrace {
				t.Errorf("beside request %d, class %d waits %v and not %v", kind, class, got, want)
			}
		}
	}
}

func TestOnlyThePauseOfALightLoadIsAGap(t *testing.T) {
	s := tuning.DefaultSchedule()
	for pause, want := range map[time.Duration]time.Duration{s.UsefulGap / 2: s.BusyGrace, 10 * s.UsefulGap: s.LightGrace} {
		r := newRig()
		for r.now < 5*s.LoadMemory {
			r.now += pause
			r.request(Read, 0)
		}
		if got := r.wait(Ahead); got != want {
			t.Errorf("with pauses of %v it waits %v and not %v", pause, got, want)
		}
	}
}

func TestReadersAndOwedCleaningTakeTurns(t *testing.T) {
	r := newRig()
	r.Begin(Read, 0)
	if got := r.wait(Owed); got < r.OpenTime || got > r.OpenTime+r.MaxShutTime {
		t.Fatalf("cleaning waited %v for a read that does not end", got)
	}
	r.End(Read)
	began := r.now
	for pause := r.ReadDelay(); pause > 0 && r.now-began < never; pause = r.ReadDelay() {
		r.now += pause
	}
	if held := r.now - began; held < r.ShutTime || held > r.MaxShutTime {
		t.Fatalf("a read was held for %v", held)
	}
	r.Release(Owed, worked)
	r.Begin(Read, 0)
	if got := r.wait(Owed); got < r.OpenTime {
		t.Errorf("the readers then had %v", got)
	}
}

func TestNoReadWaitsOnceCleaningHasStopped(t *testing.T) {
	r := newRig()
	r.now += time.Second
	if r.wait(Owed); r.ReadDelay() == 0 {
		t.Fatal("a read goes ahead while cleaning has the disk")
	}
	r.Release(Owed, worked)
	r.now += 2 * r.LightGrace
	if pause := r.ReadDelay(); pause != 0 {
		t.Errorf("a read waits %v", pause)
	}
	r.wait(Owed)
	r.Begin(Write, 0)
	if r.Release(Owed, !worked); r.ReadDelay() != 0 {
		t.Error("a read waits for cleaning that had nothing to do")
	}
}

func TestADeviceThatDoesNotSpinHoldsNoRead(t *testing.T) {
	r := newRig()
	for i := range int64(10 * slownessReads) {
		began := r.DeviceReading()
		r.now += 100 * time.Microsecond
		r.DeviceRead(began, i<<30, 4096)
	}
	r.Begin(Read, 0)
	if r.Spins() || r.wait(Owed) != 0 || r.ReadDelay() != 0 {
		t.Error("it is treated as a disk")
	}
}

func TestCleaningKeepsTheDrivesCacheEmptyWhileClientsFlush(t *testing.T) {
	const reads = true
	for _, flushing := range []bool{true, false} {
		r := newRig()
		if r.request(Flush, 0); !flushing {
			r.now += r.FlushMemory
		}
		r.now += r.LightGrace
		r.DeviceWrote(0, 8<<20)
		if waited, first := r.wait(Due) > 0, r.Acquire(Due, reads).FlushFirst; waited != flushing || first != flushing {
			t.Errorf("with flushing %t, waited is %t and FlushFirst %t", flushing, waited, first)
		}
		if r.DeviceFlushed(); r.Acquire(Due, reads) != (Grant{}) {
			t.Error("an empty cache holds cleaning up")
		}
	}
}

func TestABurstIsWhatOutrunsCleaningAndFadesByWrites(t *testing.T) {
	r := newRig()
	second := int(r.FreedBlocksPerSecond)
	for range 10 {
		r.request(Write, second)
	}
	r.now += 24 * time.Hour
	burst := r.Burst()
	if burst != int64(10*second) {
		t.Fatalf("a burst of %d blocks counts as %d", 10*second, burst)
	}
	for range int(20 / r.BurstFade) {
		r.request(Write, second)
		r.now += 2 * time.Second
	}
	if got := r.Burst(); got != int64(second) {
		t.Errorf("slow writes of %d blocks leave a burst of %d", second, got)
	}
}
