package replay

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"stld/internal/units"
)

func timed(in Input, timing Timing) Options {
	o := small("auto")
	o.Input, o.Timing = in, &timing
	return o
}

// wait is a line of an fio log.
func wait(d time.Duration) string { return fmt.Sprintf("wait %d 0", d.Microseconds()) }

func TestLatencyCountsFromWhenARequestWasDue(t *testing.T) {
	const each = 2048000 / 200e6
	in := fioLog(t, "read 0 2048000", "read 2048000 2048000", wait(10*time.Second), "read 4096000 2048000")
	for speed, want := range map[float64]struct{ elapsed, longest float64 }{
		0: {10 + each, 2 * each}, 4: {2.5 + each, 2 * each}, 1000: {3 * each, 3*each - 0.01},
	} {
		p := run(t, timed(in, Timing{Speed: speed})).Conventional
		got := p.Timed
		if math.Abs(got.ElapsedSeconds-want.elapsed) > 1e-6 || math.Abs(got.Read.MaxSeconds-want.longest) > 1e-6 ||
			math.Abs(got.BusyShare-3*each/want.elapsed) > 1e-6 || !near(p.Seconds, 3*each) || got.Read.Requests != 3 || got.Write.Requests != 0 {
			t.Errorf("at speed %g: %+v, want %+v", speed, got, want)
		}
	}
}

func TestARateAndItsPausesSetTheTimes(t *testing.T) {
	o := timed(Input{Workload: "stream-1", Requests: 100, FlushEvery: OwnFlushes}, Timing{BytesPerSecond: 10 * units.MiB})
	o.Pauses = Pauses{Length: time.Hour, EveryBytes: 25 * units.MiB}
	for _, p := range run(t, o).results() {
		if over := p.Timed.ElapsedSeconds - (10 + 3*3600); over < 0 || over > 1 || p.Idle != nil {
			t.Errorf("%s took %g s, with %+v", p.Name, p.Timed.ElapsedSeconds, p.Idle)
		}
	}
}

func TestTheEngineUsesTheGaps(t *testing.T) {
	o := timed(small().Input, Timing{BytesPerSecond: 100 * units.KiB})
	o.Disk.CacheDeviceBytes = 12 * units.MiB
	slow, again := run(t, o), run(t, o)
	if !reflect.DeepEqual(slow, again) {
		t.Error("a timed run does not repeat")
	}
	o.Input.Limit, o.Pauses = 100, Pauses{Length: time.Minute, EveryBytes: 512 * units.KiB}
	paused := run(t, o).Policies[0]
	o.Settings.Cache.IdleAfter = 0
	if lazy := run(t, o).Policies[0]; paused.DeviceWrittenBytes <= lazy.DeviceWrittenBytes {
		t.Errorf("the disk wrote %d bytes with work in the gaps, and %d without", paused.DeviceWrittenBytes, lazy.DeviceWrittenBytes)
	}
}

// sleeper has one piece of work, an hour in, and always asks for half a second's pause.
type sleeper struct {
	plainDisk
	calls    int
	workedAt time.Duration
}

func (s *sleeper) background() (time.Duration, error) {
	s.calls++
	if s.workedAt == 0 && s.now() >= time.Hour {
		s.workedAt = s.now()
		return 0, nil
	}
	return time.Second / 2, nil
}

func TestAnIdleYearTakesFewCalls(t *testing.T) {
	const year, isTimed = 365 * 24 * time.Hour, true
	s := &sleeper{plainDisk: newPlainDisk(units.GiB, isTimed)}
	if err := useGap(s, year); err != nil || s.now() != year || s.calls > 500 || s.workedAt < time.Hour || s.workedAt > 64*time.Minute {
		t.Errorf("%d calls until %v, and the work at %v: %v", s.calls, s.now(), s.workedAt, err)
	}
}

func TestOnlyADiskThatStaysBehindIsWarnedOf(t *testing.T) {
	var burst []string
	for i := range 500 {
		burst = append(burst, fmt.Sprintf("read %d 4096", int64(i%2)*200*units.MiB+int64(i)*64*units.KiB), wait(time.Millisecond))
	}
	r := run(t, timed(fioLog(t, burst...), Timing{}))
	if len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "auto by") || !strings.Contains(r.Warnings[0], "Lower --speed") || r.Conventional.Timed.BehindSeconds < 1 {
		t.Errorf("a run that ends behind gives %q", r.Warnings)
	}
	r = run(t, timed(fioLog(t, append(burst, wait(time.Minute), "read 0 4096")...), Timing{}))
	if c := r.Conventional.Timed; r.Warnings != nil || c.BehindSeconds != 0 || c.MaxBehindSeconds < 1 || !strings.Contains(fmt.Sprint(r.notes()), "bursts") {
		t.Errorf("a run that catches up gives %q and %q", r.Warnings, r.notes())
	}
}

func TestATimedReportOfFilesCoversTheChurn(t *testing.T) {
	r := run(t, timed(smallFiles().Input, Timing{BytesPerSecond: 10 * units.MiB}))
	p := r.Policies[0]
	want := ratio(p.Churn.WrittenBytes+r.Input.ReadBytes, 10*units.MiB)
	if math.Abs(p.Timed.ElapsedSeconds-want) > 0.5 || p.Timed.Write.Requests >= r.Input.Writes || !near(p.Timed.BusyShare*p.Timed.ElapsedSeconds, p.Churn.Seconds) {
		t.Errorf("the churn %+v is due over %g s, and took %g s with %d writes", p.Churn, want, p.Timed.ElapsedSeconds, p.Timed.Write.Requests)
	}
	var page, table strings.Builder
	if err := errors.Join(r.WriteHTML(&page), r.WriteTable(&table)); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"reads in the churn", "flushes in the churn", duration(p.Timed.Flush.P95Seconds), percent(p.Timed.BusyShare), "10 MiB a second"} {
		if !strings.Contains(page.String(), want) || !strings.Contains(table.String(), want) {
			t.Errorf("the table or the page lacks %q", want)
		}
	}
	if !strings.Contains(page.String(), ">30 s</text>") {
		t.Errorf("the charts over time do not reach the run's end, at %g s", p.Timeline[len(p.Timeline)-1].Seconds)
	}
	// Three distributions, two of latency and one of cache fill.
	if n := strings.Count(page.String(), `<svg class="chart"`); n != 6 || strings.Contains(page.String(), "NaN") {
		t.Errorf("%d charts, or one that is no number", n)
	}
}
