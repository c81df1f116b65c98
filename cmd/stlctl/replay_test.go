package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"stld/internal/replay"
	"stld/internal/units"
)

const (
	replayDisk  = " --zone-size 4MiB --sequential 32 "
	replayTrace = "1,web,0,Write,4096,4096,1\n2,web,0,Read,0,8192,1\n3,web,0,Write,1048576,512,1\n"
)

// runReplay runs the command in a folder that holds t.csv and two settings files. Standard input is t.csv too.
func runReplay(t *testing.T, args string) (string, error) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"t.csv":    replayTrace,
		"far.csv":  replayTrace + "4,web,0,Read,1000000000,512,1\n",
		"own.toml": "[device]\npath = 'none'\n[cache.hswd]\nvictim = 'fifo'\n",
		"ssd.toml": "[device]\npath = 'none'\n[cache]\ndevice = 'ssd'\n",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var out, diagnostics strings.Builder
	command := replayCommand()
	command.SetArgs(append([]string{}, strings.Fields(args)...))
	command.SetIn(strings.NewReader(replayTrace))
	command.SetOut(&out)
	command.SetErr(&diagnostics)
	err := command.ExecuteContext(t.Context())
	if err == nil && diagnostics.Len() > 0 {
		t.Errorf("standard error is no terminal, and got %q", diagnostics.String())
	}
	return out.String(), err
}

func replayReport(t *testing.T, args string) (report replay.Report) {
	t.Helper()
	out, err := runReplay(t, "--json"+replayDisk+args)
	if err == nil {
		err = json.Unmarshal([]byte(out), &report)
	}
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestReplayPrintsATableAndAPage(t *testing.T) {
	out, err := runReplay(t, "t.csv --html t.html"+replayDisk)
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile("t.html")
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range append(replay.Policies(), "conventional", "modelled", "web_0") {
		if !strings.Contains(out, want) || !strings.Contains(string(page), want) {
			t.Errorf("the table or the page lacks %q", want)
		}
	}
}

func TestReplayWarnsInEveryOutput(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("bytes.trace", []byte("0.5 0 4096 4096 0\n1500.5 0 8192 4096 0\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	run := func(args string) (stdout, stderr string, err error) {
		var out, diagnostics strings.Builder
		command := replayCommand()
		command.SetArgs(strings.Fields("bytes.trace --policy auto " + args + replayDisk))
		command.SetOut(&out)
		command.SetErr(&diagnostics)
		err = command.ExecuteContext(t.Context())
		return out.String(), diagnostics.String(), err
	}
	table, _, tableErr := run("--html t.html")
	page, pageErr := os.ReadFile("t.html")
	object, diagnostics, objectErr := run("--json")
	right, silence, rightErr := run("--json --offset-unit bytes --length-unit bytes")
	var report replay.Report
	if err := errors.Join(tableErr, pageErr, objectErr, rightErr, json.Unmarshal([]byte(right), &report)); err != nil {
		t.Fatal(err)
	}
	_, _, beyond := run("--offset-unit blocks --zone-capacity 1MiB")
	for name, text := range map[string]string{"table": table, "page": string(page), "JSON": object, "standard error": diagnostics, "refusal": fmt.Sprint(beyond)} {
		if !strings.Contains(text, "--length-unit bytes") {
			t.Errorf("the %s lacks the warning: %.300s", name, text)
		}
	}
	if in := report.Input; report.Warnings != nil || silence != "" || in.WrittenBytes != 8192 || in.TraceSeconds != 1.5 {
		t.Errorf("with the units given: %+v, %q, %q", in, report.Warnings, silence)
	}
}

func TestReplayReadsStandardInputLikeAFile(t *testing.T) {
	file, pipe := replayReport(t, "t.csv"), replayReport(t, "-")
	if pipe.Input.Name = file.Input.Name; !reflect.DeepEqual(file, pipe) || file.Input.Writes != 2 {
		t.Errorf("the file gave %+v, and the pipe %+v", file.Input, pipe.Input)
	}
}

func TestReplayOfFilesWithPauses(t *testing.T) {
	r := replayReport(t, "--workload files --fullness 50% --churn 1 --idle 1m --idle-every 32MiB --policy auto")
	p, volume := r.Policies[0], float64(r.Disk.VolumeBytes)
	if fill, churn := float64(p.Fill.WrittenBytes)/volume, float64(p.Churn.WrittenBytes)/volume; fill < 0.49 || fill > 0.52 || churn < 1 || churn > 1.05 {
		t.Errorf("it filled %g of the volume, and churned %g", fill, churn)
	}
	if pauses := r.Input.WrittenBytes / (32 * units.MiB); p.Idle.Pauses != pauses || p.Idle.OfferedSeconds != float64(60*pauses) {
		t.Errorf("%d pauses were due, and it reports %+v", pauses, p.Idle)
	}
}

func TestReplayPacesATraceThatHasNoUsableTimes(t *testing.T) {
	r := replayReport(t, "- --rate 4KiB --policy auto")
	if got := r.Policies[0].Timed; r.Timing.BytesPerSecond != 4096 || int(got.ElapsedSeconds) != 3 || got.Read.Requests != 1 || got.Write.Requests != 2 {
		t.Errorf("%+v gave %+v", r.Timing, got)
	}
}

func TestReplayFlagsReachTheRun(t *testing.T) {
	r := replayReport(t, "--workload hot-cold --requests 900 --limit 500 --seed 7 --span 16MiB --flush-every 5 --empty --policy pore "+
		"--zone-capacity 3MiB --cache-size 6MiB --cache-device 32MiB --read-cache 4MiB --memory-limit 64MiB")
	want := replay.DiskSummary{
		SizeBytes: 36 * 4 * units.MiB, VolumeBytes: 24 * 3 * units.MiB, ZoneBytes: 4 * units.MiB, ZoneCapacityBytes: 3 * units.MiB,
		Conventional: 4, Sequential: 32, ConventionalCacheBytes: 6 * units.MiB, CacheDeviceBytes: 32 * units.MiB, Empty: true,
	}
	if r.Disk != want {
		t.Errorf("the disk is %+v", r.Disk)
	}
	if in := r.Input; in.Reads+in.Writes != 500 || in.Seed != 7 || in.SpanBytes != 16*units.MiB || in.Flushes != in.Writes/5+1 {
		t.Errorf("the input is %+v", in)
	}
	if p := r.Policies[0]; p.ReadCache == nil || p.ReadCache.Lookups != r.Input.ReadBytes/4096 || p.CacheDeviceSeconds == 0 {
		t.Errorf("pore did %+v", p.Work)
	}
}

func TestReplayTakesParametersFromTheSettingsFile(t *testing.T) {
	const load = "--workload uniform-4k --requests 3000 --cache-size 4MiB "
	named, filed := replayReport(t, load+"--policy hswd:fifo,hswd"), replayReport(t, load+"--config own.toml --policy hswd,hswd:most")
	for i, p := range filed.Policies {
		if p.Seconds != named.Policies[i].Seconds || p.Seconds == named.Policies[1-i].Seconds {
			t.Errorf("%s took %g s under the file", p.Name, p.Seconds)
		}
	}
}

func TestReplayNamesTheMend(t *testing.T) {
	for args, want := range map[string]string{
		"":                                              "--workload",
		"t.csv t.csv":                                   "one trace",
		"t.csv --workload hot-cold":                     "Choose one",
		"t.csv --requests 5":                            "--limit",
		"t.csv --limit 0":                               "--limit cannot be 0",
		"t.csv --cache-size 0":                          "--cache-size cannot be 0",
		"t.csv --cache-size 224":                        "with its unit",
		"t.csv --cache-size 1G --conventional 9":        "Leave out --conventional",
		"t.csv --conventional 0":                        "--cache-device",
		"t.csv --read-cache 1G":                         "--cache-device",
		"t.csv --config ssd.toml":                       "--cache-device",
		"t.csv --memory-limit 5":                        "--memory-limit",
		"t.csv --flush-every -1":                        "0 for never",
		"t.csv --zone-size 1000":                        "multiple of 4KiB",
		"t.csv --zone-capacity 1G":                      "zone size",
		"t.csv --compact --sequential 99":               "Leave out --sequential",
		"t.csv --html t.csv":                            "overwrite",
		"t.csv --html none/t.html":                      "no folder",
		"t.csv --disk web_1":                            "web_0",
		"t.csv --policy lru":                            "e-region",
		"--workload hot-cold --fullness 50%":            "--workload files",
		"--workload files --requests 5":                 "--churn",
		"--workload files --fullness 80":                "like 80%",
		"--workload files --fullness 100%" + replayDisk: "1% to 99%",
		"--workload files --idle 1m":                    "go together",
		"t.csv --timed" + replayDisk:                    "with --rate",
		"t.csv --timed --compact":                       "with --rate",
		"t.csv --speed 0":                               "--speed cannot be 0",
		"t.csv --speed NaN":                             "Give 2",
		"t.csv --speed 2 --rate 1M":                     "Choose one",
		"--workload files --timed":                      "--rate 20MiB",
		"--workload files --speed 2":                    "Leave it out",
		"--workload stream-1 --rate 1" + replayDisk:     "Raise --speed or --rate",
		"- --compact":                                   "Save the trace in a file",
		"--workload hot-cold --format msr":              "Leave it out",
		"--workload hot-cold --span 1G" + replayDisk:    "raise --sequential",
		"far.csv" + replayDisk:                          "request 4 of far.csv ends at 954 MiB, beyond",
	} {
		if _, err := runReplay(t, args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}
