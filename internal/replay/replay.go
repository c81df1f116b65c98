// Package replay drives the engine with a trace or a built-in workload, over
// devices that keep no data and model time. Every time that it reports is
// modelled, and a run repeats exactly.
package replay

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"stld/conf"
)

const (
	// batchRequests are read while the policies run the batch before.
	batchRequests = 8192
	maxPolicies   = 32
)

// Options describe a run. Errors call them by the flags of stlctl replay.
type Options struct {
	Input  Input
	Disk   Disk
	Pauses Pauses
	// Timing, if set, makes the run a timed one.
	Timing *Timing
	// Settings are those of every policy, before its own changes. Only Cache and ReadCache count.
	Settings conf.Config
	// Policies are names, each perhaps with changes to the settings: "hswd:set:clean_to=0.5".
	Policies []string
	// Progress, if set, is told how far each pass over the input is. The total is -1 if unknown.
	Progress func(pass string, done, total int64)
}

// Run replays the input on a conventional disk, and on a volume for each policy.
func Run(ctx context.Context, o Options) (report *Report, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	variants, err := parseVariants(o.Policies, o.Settings, o.Disk.CacheDeviceBytes > 0)
	if err = errors.Join(err, o.Input.check(o.Disk.Compact), o.Pauses.check(), o.Timing.check(o.Input)); err != nil {
		return nil, err
	}
	if err := o.Disk.check(); err != nil {
		return nil, err
	}
	o.Disk.Empty = o.Disk.Empty || o.Input.IsFiles()
	var touched *compaction
	if o.Disk.Compact {
		if touched, err = survey(ctx, o); err != nil {
			return nil, err
		}
	}
	shape, err := o.Disk.plan(touched)
	if err != nil {
		return nil, err
	}
	requests, err := o.Input.open(ctx, shape.volumeBytes(), touched, newPacer(o))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, requests.close()) }()

	timed := o.Timing != nil
	runners := []*runner{newRunner("conventional", newPlainDisk(shape.layout.Size(), timed))}
	defer func() {
		for _, r := range runners {
			err = errors.Join(err, r.target.close())
		}
	}()
	for _, v := range variants {
		volume, err := openVolume(shape, v.settings, timed)
		if err != nil {
			return nil, fmt.Errorf("policy %s: %w", v.name, err)
		}
		runners = append(runners, newRunner(v.name, volume))
	}
	for _, r := range runners {
		if timed {
			r.timed = &timedRun{}
		} else {
			r.pauses = o.Pauses
		}
	}
	if err := play(ctx, requests, runners, o.Progress); err != nil {
		return nil, err
	}
	report = newReport(requests.summary(), shape.summary(), runners)
	if timed {
		report.Timing = &requests.pacer.Timing
	}
	report.Warnings = append(requests.warnings(), report.behindWarnings()...)
	return report, nil
}

// play gives every runner every request. The runners work side by side, on one batch at a time.
func play(ctx context.Context, requests *feed, runners []*runner, progress func(string, int64, int64)) error {
	var batch, spare []request
	failures := make([]error, len(runners))
	for last, filled := false, false; !last; {
		last = requests.ended
		endsPhase := requests.filled != filled || last && requests.files != nil
		filled = requests.filled
		var group sync.WaitGroup
		for i, r := range runners {
			group.Go(func() { failures[i] = r.run(batch, last) })
		}
		next, err := requests.fill(spare[:0])
		group.Wait()
		for i, failure := range failures {
			if failure != nil {
				return fmt.Errorf("policy %s: %w", runners[i].name, failure)
			}
			if endsPhase {
				runners[i].endPhase(last)
			}
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		batch, spare = next, batch
		requests.tell(progress, "replaying")
	}
	return nil
}
