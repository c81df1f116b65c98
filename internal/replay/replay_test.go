package replay

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"stld/conf"
	"stld/internal/units"
)

// small is a run that has to clean, and takes a few milliseconds a policy.
func small(policies ...string) Options {
	return Options{
		Input:    Input{Workload: "hot-cold", Requests: 6000, Seed: 1, FlushEvery: OwnFlushes},
		Disk:     Disk{ZoneBytes: 4 * units.MiB, Sequential: 72, CacheBytes: 8 * units.MiB},
		Settings: conf.Default("test", "disk"),
		Policies: policies,
	}
}

// fioLog writes a trace of lines such as "write 0 4096".
func fioLog(t testing.TB, lines ...string) Input {
	t.Helper()
	path := filepath.Join(t.TempDir(), "job.iolog")
	text := "fio version 2 iolog\nf add\nf open\nf " + strings.Join(lines, "\nf ") + "\n"
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Input{Path: path, FlushEvery: OwnFlushes}
}

func run(t testing.TB, o Options) *Report {
	t.Helper()
	report, err := Run(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func near(a, b float64) bool { return math.Abs(a-b) <= 1e-9*max(1, b) }

func TestARunRepeatsExactly(t *testing.T) {
	for name, change := range map[string]func(*Options){
		"disk alone": func(*Options) {},
		"trims":      func(o *Options) { o.Input.Workload, o.Disk.Empty = "filesystem", true },
		"SSD and read cache": func(o *Options) {
			o.Disk.CacheDeviceBytes, o.Settings.ReadCache.SizeBytes, o.Settings.ReadCache.RAMBytes = 12*units.MiB, 4*units.MiB, 0
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := small(append(Policies(), baselines...)...)
			change(&o)
			var outputs [2]bytes.Buffer
			for i := range outputs {
				r := run(t, o)
				if err := errors.Join(r.WriteJSON(&outputs[i]), r.WriteTable(&outputs[i]), r.WriteHTML(&outputs[i])); err != nil {
					t.Fatal(err)
				}
			}
			if !bytes.Equal(outputs[0].Bytes(), outputs[1].Bytes()) {
				t.Error("two runs differ")
			}
		})
	}
}

func TestAPolicyIsUntouchedByThoseBesideIt(t *testing.T) {
	alone, beside := run(t, small("hswd")), run(t, small("ucache", "hswd"))
	if !reflect.DeepEqual(alone.Policies[0], beside.Policies[1]) {
		t.Error("hswd did otherwise beside ucache")
	}
	if alone.Policies[0].Seconds == beside.Policies[0].Seconds || alone.Policies[0].ZoneRewrites == 0 {
		t.Error("the run does not tell policies apart")
	}
}

func TestChartsAccountForEveryRequest(t *testing.T) {
	o := small("auto")
	o.Input.Requests = 2*batchRequests + 100
	report := run(t, o)
	for _, r := range report.results() {
		var binned int64
		for _, bin := range r.Distribution {
			binned += bin.Requests
		}
		last := r.Timeline[len(r.Timeline)-1]
		if want := o.Input.Requests + report.Input.Flushes; binned != want || last.Requests != want || last.Seconds != r.Seconds {
			t.Errorf("%s: %d binned, and the last point is %+v; want %d requests in %g s", r.Name, binned, last, want, r.Seconds)
		}
	}
}

func TestTheConventionalDiskPaysForWholeBlocks(t *testing.T) {
	o := small("auto")
	o.Input = fioLog(t, "read 512 4096", "trim 0 4096", "write 8704 512")
	r := run(t, o)
	// Three blocks in a row from the head's place: no seek.
	if want := 3 * 4096 / 200e6; !near(r.Conventional.Seconds, want) {
		t.Errorf("took %g s, want %g", r.Conventional.Seconds, want)
	}
	if r.Input.ReadBytes != 8192 || r.Input.WrittenBytes != 4096 || r.Input.Trims != 1 {
		t.Errorf("counted %+v", r.Input)
	}
}

func TestAHugeRequestIsServedWhole(t *testing.T) {
	o := small("auto")
	o.Input = fioLog(t, fmt.Sprint("read 0 ", 100*units.MiB))
	if got := run(t, o).Policies[0].DeviceReadBytes; got < 100*units.MiB || got > 101*units.MiB { // with the checksums
		t.Errorf("read %d bytes", got)
	}
}

func TestRewritingACachedBlockIsAHit(t *testing.T) {
	o := small("hswd")
	lines := make([]string, 0, 2000)
	for i := range cap(lines) {
		lines = append(lines, fmt.Sprintf("write %d 4096", i%1000*64*units.KiB))
	}
	o.Input, o.Disk.CacheBytes = fioLog(t, lines...), 32*units.MiB
	// The last writes may still be staged, and then have not reached the cache.
	if p := run(t, o).Policies[0]; p.WriteHitRate > 0.5 || p.WriteHitRate < 0.4 || p.WriteAmplification < 1 {
		t.Errorf("hit rate %g, write amplification %g", p.WriteHitRate, p.WriteAmplification)
	}
}

func TestFlushes(t *testing.T) {
	own := fioLog(t, "write 0 4096", "sync", "write 0 4096", "sync", "write 0 4096")
	made := Input{Workload: "uniform-4k", Requests: 200}
	for _, c := range []struct {
		in          Input
		every, want int64 // want leaves out the one at the end
	}{
		{own, OwnFlushes, 2}, {own, 0, 0}, {own, 3, 1},
		{made, OwnFlushes, 3}, {made, 0, 0}, {made, 10, 20},
	} {
		o := small("auto")
		o.Input = c.in
		o.Input.FlushEvery = c.every
		if in := run(t, o).Input; in.Flushes != c.want+1 {
			t.Errorf("%s, every %d: %d flushes, want %d", in.Name, c.every, in.Flushes, c.want+1)
		}
	}
}

func TestACancelledRunDoesNotWaitForASilentPipe(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	silent, writer := io.Pipe()
	go func() {
		_, _ = writer.Write([]byte("1,web")) // returns once the run is reading
		cancel()
	}()
	o := small("auto")
	o.Input = Input{Path: "-", Stdin: silent}
	if _, err := Run(ctx, o); !errors.Is(errors.Join(err, writer.Close()), context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestACancelledRunStops(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	o := small("auto")
	o.Input.Requests, o.Progress = math.MaxInt64, func(string, int64, int64) { cancel() }
	if _, err := Run(ctx, o); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func cpuSeconds(b *testing.B) float64 {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

// BenchmarkReplay gives the speed of one policy, with the conventional disk beside it.
func BenchmarkReplay(b *testing.B) {
	for _, disk := range []string{"15TB", "compact"} {
		for _, workload := range []string{"hot-cold", "filesystem", "uniform-4k"} {
			for _, policy := range Policies() {
				b.Run(disk+"/"+workload+"/"+policy, func(b *testing.B) {
					o := small(policy)
					o.Input.Workload, o.Input.Requests, o.Disk = workload, 1_000_000, Disk{Compact: disk == "compact"}
					began := cpuSeconds(b)
					for b.Loop() {
						run(b, o)
					}
					requests := float64(b.N) * float64(o.Input.Requests)
					b.ReportMetric(requests/b.Elapsed().Seconds(), "requests/s")
					b.ReportMetric(requests/(cpuSeconds(b)-began), "requests/CPU-s")
				})
			}
		}
	}
}

// BenchmarkSetUp makes a full volume of 15 TB.
func BenchmarkSetUp(b *testing.B) {
	o := small("auto")
	o.Input.Requests, o.Disk = 1, Disk{}
	for b.Loop() {
		run(b, o)
	}
}
