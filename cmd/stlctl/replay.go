package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/replay"
	"stld/internal/replay/trace"
	"stld/internal/units"
)

// replayFlags are the flags of stlctl replay. Most go straight into options.
type replayFlags struct {
	options      replay.Options
	timed        bool
	timing       replay.Timing
	config       string
	conventional int
	readCache    units.Size
	memoryLimit  string
	json         bool
	html         string
}

func replayCommand() *cobra.Command {
	var f replayFlags
	command := &cobra.Command{
		Use:   "replay [TRACE]",
		Short: "Model how a workload would do on a zoned disk, with each policy",
		Long:  replayHelp(),
		Example: `  stlctl replay --workload hot-cold --compact
  stlctl replay --workload files --fullness 80% --sequential 1000 --conventional 10
  stlctl replay web.csv.gz --cache-size 1GiB --html web.html
  stlctl replay web.csv.gz --timed --speed 2 --policy auto
  blkparse -i sda | stlctl replay - --policy auto,hswd:set,ucache:64KiB --json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 {
				return fmt.Errorf("replay takes one trace, not %d. Run it once for each, and part policies with commas", len(args))
			}
			return nil
		},
		RunE: f.run,
	}
	f.define(command)
	return command
}

func replayHelp() string {
	help := `Replay runs a block trace, or a built-in workload, through the real engine on a
modelled disk, once for each policy and once on a conventional disk. It touches
no device. All times are modelled, and a run repeats exactly.

TRACE is a file, plain or gzipped, or - for standard input.

Each request comes when the one before is answered. With --timed it comes at the
trace's time, the engine uses the gaps, and latency counts from when it was due.

A policy may carry changes to its settings: hswd:set:fifo, ucache:64KiB,
pore:period=1GiB, auto:read_cache.policy=lru. The baselines e-region and
fifo-log are policies here too.

Workloads:`
	for _, w := range trace.Workloads() {
		help += fmt.Sprintf("\n  %-11s %s", w.Name, w.Summary)
	}
	return help + fmt.Sprintf("\n  %-11s %s", trace.FilesWorkload, "an object store: fills an empty volume, then deletes, trims and writes files")
}

func (f *replayFlags) define(command *cobra.Command) {
	flags, in, disk := command.Flags(), &f.options.Input, &f.options.Disk
	flags.SortFlags = false
	flags.StringSliceVar(&f.options.Policies, "policy", replay.Policies(), "the policies to compare: `NAME`,...")
	flags.StringVar(&f.config, "config", "", "take the policies' parameters from this settings `FILE`")
	flags.BoolVar(&f.json, "json", false, "print JSON in place of the table")
	flags.StringVar(&f.html, "html", "", "also write a page with charts to `FILE`")

	flags.StringVar(&in.Trace.Format, "format", "", "the trace's format, if it is not detected: `NAME` is "+strings.Join(trace.Formats(), ", "))
	flags.StringVar(&in.Trace.Disk, "disk", "", "the disk to replay, by its `NAME` in a trace of several")
	flags.StringVar(&in.Trace.OffsetUnit, "offset-unit", "", "the `UNIT` of the trace's offsets: bytes, sectors or blocks (default: the format's)")
	flags.StringVar(&in.Trace.LengthUnit, "length-unit", "", "the `UNIT` of its lengths (default: the format's)")
	flags.Int64Var(&in.Limit, "limit", 0, "stop after `N` requests")
	flags.Int64Var(&in.FlushEvery, "flush-every", 0, "flush every `N` writes, or never for 0 (default: the trace's flushes, or 64 if its format has none)")
	flags.StringVar(&in.Workload, "workload", "", "replay the built-in workload `NAME` in place of a trace")
	flags.Int64Var(&in.Requests, "requests", 200_000, "the workload has `N` requests")
	flags.Uint64Var(&in.Seed, "seed", 1, "the workload's random seed is `N`")
	flags.Var((*units.Size)(&in.SpanBytes), "span", "the `SIZE` that the workload covers (default: the volume, or 8GiB with --compact)")
	in.Fullness, in.Churn = 0.8, 0.6
	flags.Var(&in.Fullness, "fullness", "the workload files fills this `SHARE` of the volume")
	flags.Var(&in.Churn, "churn", "it then writes this `SHARE` of the volume again")
	flags.DurationVar(&f.options.Pauses.Length, "idle", 0, "leave the disk idle for this `TIME`, as often as --idle-every says")
	flags.Var((*units.Size)(&f.options.Pauses.EveryBytes), "idle-every", "the `SIZE` that is written between two idle times")
	flags.BoolVar(&f.timed, "timed", false, "keep the trace's times, and count latency from when a request was due")
	flags.Float64Var(&f.timing.Speed, "speed", 0, "as --timed, but `FACTOR` times as fast as the trace")
	flags.Var((*units.Size)(&f.timing.BytesPerSecond), "rate", "as --timed, but reading and writing this `SIZE` a second; a workload needs it")

	flags.BoolVar(&disk.Compact, "compact", false, "drop untouched zones, and fit the disk to the rest with a cache of 2%")
	flags.BoolVar(&disk.Empty, "empty", false, "start from an empty volume, not a full one")
	flags.Var((*units.Size)(&disk.ZoneBytes), "zone-size", "the `SIZE` of a zone (default 256MiB, or 32MiB with --compact)")
	flags.Var((*units.Size)(&disk.CapacityBytes), "zone-capacity", "the `SIZE` that a sequential zone holds (default: the zone size)")
	flags.IntVar(&f.conventional, "conventional", 0, "the disk has `N` conventional zones (default 524)")
	flags.IntVar(&disk.Sequential, "sequential", 0, "the disk has `N` sequential zones (default 55356)")
	flags.Var((*units.Size)(&disk.CacheBytes), "cache-size", "choose the conventional zones so that they cache this `SIZE`")
	flags.Var((*units.Size)(&disk.CacheDeviceBytes), "cache-device", "add an SSD of this `SIZE` as the cache device")
	flags.Var(&f.readCache, "read-cache", "keep a read cache of this `SIZE` on the cache device")
	flags.StringVar(&f.memoryLimit, "memory-limit", "", "the `SIZE` of cache.memory_limit (default: 16MiB for each TiB, and at least 144MiB)")
	defineLayoutFlags(command, &disk.Spare, &disk.NoChecksums)
}

func (f *replayFlags) run(command *cobra.Command, args []string) error {
	if err := f.resolve(command, args); err != nil {
		return err
	}
	if err := f.loadSettings(command); err != nil {
		return err
	}
	if err := checkReplayPage(f.html, f.options.Input.Path, f.config); err != nil {
		return err
	}
	bar := newReplayBar(command.ErrOrStderr())
	f.options.Progress = bar.show
	report, err := replay.Run(command.Context(), f.options)
	if bar.clear(); err != nil {
		return err
	}
	if f.json { // the object may go to a program that does not look for warnings
		err = errors.Join(report.WriteWarnings(command.ErrOrStderr()), report.WriteJSON(command.OutOrStdout()))
	} else {
		err = report.WriteTable(command.OutOrStdout())
	}
	return errors.Join(err, writeReplayPage(f.html, report))
}

// resolve settles what depends on whether a flag was given.
func (f *replayFlags) resolve(command *cobra.Command, args []string) error {
	given, in := command.Flags().Changed, &f.options.Input
	if in.Stdin = command.InOrStdin(); len(args) > 0 {
		in.Path = args[0]
	}
	for _, name := range []string{"requests", "seed", "span"} {
		if given(name) && in.Workload == "" {
			return fmt.Errorf("--%s shapes a built-in workload. Add --workload NAME, or cut a trace short with --limit", name)
		}
	}
	for _, name := range []string{"fullness", "churn"} {
		if given(name) && !in.IsFiles() {
			return fmt.Errorf("--%s shapes the workload files. Give --workload files, or leave it out", name)
		}
	}
	if given("requests") && in.IsFiles() {
		return errors.New("the workload files ends by itself. Set its length with --churn, or cut it short with --limit")
	}
	for _, name := range []string{"format", "disk", "offset-unit", "length-unit", "speed"} {
		if given(name) && in.Workload != "" {
			return fmt.Errorf("--%s is for a trace, not a built-in workload. Leave it out", name)
		}
	}
	for _, name := range []string{"limit", "span", "zone-size", "sequential", "cache-size", "speed", "rate"} {
		if given(name) && command.Flags().Lookup(name).Value.String() == "0" {
			return fmt.Errorf("--%s cannot be 0. Give more, or leave it out", name)
		}
	}
	if !given("flush-every") {
		in.FlushEvery = replay.OwnFlushes
	} else if in.FlushEvery < 0 {
		return fmt.Errorf("--flush-every %d is negative. Give a number of writes, or 0 for never", in.FlushEvery)
	}
	if f.timed || given("speed") || given("rate") {
		f.options.Timing = &f.timing
	}
	if given("conventional") {
		f.options.Disk.Conventional = &f.conventional
	}
	return nil
}

// loadSettings puts the flags over the settings file, and that over the defaults.
func (f *replayFlags) loadSettings(command *cobra.Command) error {
	given := command.Flags().Changed
	settings := conf.Default("replay", "modelled")
	if f.config != "" {
		var err error
		if settings, err = conf.Load(f.config); err != nil {
			return err
		}
		if settings.Cache.Device != "" && !given("cache-device") {
			return fmt.Errorf("%s names a cache device, and replay opens none. Give its size with --cache-device, or 0 to do without", f.config)
		}
	}
	if given("memory-limit") {
		if err := settings.Set("cache.memory_limit", f.memoryLimit); err != nil {
			return fmt.Errorf("--memory-limit: %w", err)
		}
	}
	if given("read-cache") {
		settings.Cache.Device = "modelled SSD" // Run checks that there is one
		if err := settings.Set("read_cache.size", f.readCache.String()); err != nil {
			return fmt.Errorf("--read-cache: %w", err)
		}
	}
	f.options.Settings = settings
	return nil
}
