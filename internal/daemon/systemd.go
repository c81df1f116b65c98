package daemon

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/dustin/go-humanize"

	"stld/stl/client"
)

const (
	superviseEvery = 5 * time.Second
	// stuckAfter is how long without progress is worth a line in the log.
	stuckAfter = 30 * time.Second
	// While starting or stopping makes progress, systemd is asked for extension more.
	extendEvery = time.Second
	extension   = 90 * time.Second
)

// awaited runs a job that systemd waits for.
func (d *daemon) awaited(status string, job func() error) error {
	d.systemd.notify("STATUS=" + status)
	ctx, cancel := context.WithCancel(context.Background())
	var extender sync.WaitGroup
	extender.Go(func() { d.activity.extendTimeout(ctx, d.systemd.notify) })
	defer extender.Wait()
	defer cancel()
	return job()
}

func (a *activity) extendTimeout(ctx context.Context, notify func(string)) {
	a.every(ctx, extendEvery, func(before, now sample) {
		if now.progress() != before.progress() {
			notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", extension.Microseconds()))
		}
	})
}

// supervise feeds systemd's watchdog while the engine is not stuck, until ctx ends.
func (d *daemon) supervise(ctx context.Context) {
	period := superviseEvery
	if limit, _ := systemd.SdWatchdogEnabled(false); limit > 0 { // 0 without a watchdog
		period = min(period, limit/4)
	}
	var stuckFor time.Duration
	d.activity.every(ctx, period, func(before, now sample) {
		if !now.stuckSince(before) {
			stuckFor = 0
			d.systemd.notify("WATCHDOG=1\nSTATUS=" + summary(d.status()))
		} else if stuckFor += period; stuckFor >= stuckAfter && stuckFor-period < stuckAfter {
			d.Log.Error().Bool("disk_is_busy", now.deviceReads.waiting || now.deviceChanges.waiting).Stringer("for", stuckFor).
				Msg("requests are waiting and nothing moves; see dmesg for a disk that hangs")
		}
	})
}

// every shows look the samples at both ends of each period, until ctx ends.
func (a *activity) every(ctx context.Context, period time.Duration, look func(before, now sample)) {
	ticks := time.Tick(period)
	for before := a.sample(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		now := a.sample()
		look(before, now)
		before = now
	}
}

// summary is the line that systemctl status shows.
func summary(s client.Status) string {
	line := fmt.Sprintf("Serving %s; cache %.0f%% full, cleaner %s", humanize.IBytesN(uint64(s.SizeBytes), 3), 100*s.CacheFill, s.Cleaner)
	if len(s.Warnings) > 0 {
		line += "; " + strings.ReplaceAll(s.Warnings[0].Message, "\n", "; ")
	}
	return line
}
