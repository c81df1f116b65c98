package stl

import (
	"context"
	"sync"
	"time"
)

// wrapPause is the least time between two checkpoints that the journal's wraps ask for.
const wrapPause = 2 * time.Second

// A scrub waits for scrubQuiet without a request, but takes one step in each scrubPatience.
const scrubQuiet, scrubPatience = 100 * time.Millisecond, time.Second

// background is the two goroutines of a volume that is not Manual.
type background struct {
	work, wraps chan struct{}
	cancel      context.CancelFunc
	done        sync.WaitGroup
	scrubPace   scrubPace
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// wake says that Step has work.
func (b *background) wake() { signal(b.work) }

// wrapped says that the checkpoint will soon be older than the journal.
func (b *background) wrapped() { signal(b.wraps) }

func (b *background) start(v *Volume) {
	if v.options.Manual || v.options.ReadOnly {
		return
	}
	var ctx context.Context
	ctx, b.cancel = context.WithCancel(context.Background())
	b.work, b.wraps = make(chan struct{}, 1), make(chan struct{}, 1)
	b.done.Go(func() { b.step(ctx, v) })
	if v.options.Store != nil {
		b.done.Go(func() { b.checkpoint(ctx, v) })
	}
}

func (b *background) stop() {
	if b.cancel != nil {
		b.cancel()
		b.done.Wait()
	}
}

// every ticks at a period, or never if that is 0.
func every(period time.Duration) <-chan time.Time {
	if period <= 0 {
		return nil
	}
	return time.Tick(period)
}

func (b *background) step(ctx context.Context, v *Volume) {
	after := v.options.Cache.IdleAfter
	ticks := every(after / 4)
	seen, since, tidy := v.requests.Load(), time.Now(), false
	for ctx.Err() == nil {
		if now := v.requests.Load(); now != seen {
			seen, since, tidy = now, time.Now(), false
		}
		idle := after > 0 && !tidy && time.Since(since) >= after
		worked, err := v.Step(idle)
		if worked && err == nil {
			continue
		}
		var scrubTurn <-chan time.Time
		if v.seen().scrubbing && err == nil {
			scrubTurn = time.After(scrubQuiet)
		} else {
			tidy = tidy || idle
		}
		select {
		case <-scrubTurn:
		case <-ctx.Done():
		case <-b.work:
		case <-ticks:
		}
	}
}

func (b *background) checkpoint(ctx context.Context, v *Volume) {
	ticks := every(v.options.CheckpointEvery)
	for {
		_ = v.Checkpoint() // it logs, and Stats warns
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(wrapPause, max(v.options.CheckpointEvery, time.Millisecond))):
		}
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		case <-b.wraps:
		}
	}
}

// scrubPace lets a scrub give way to clients.
type scrubPace struct {
	requests    uint64
	busy, given time.Time
}

// allows reports whether a step may be taken now.
func (p *scrubPace) allows(requests uint64) bool {
	now := time.Now()
	if requests != p.requests {
		p.requests, p.busy = requests, now
	}
	if now.Sub(p.busy) < scrubQuiet && now.Sub(p.given) < scrubPatience {
		return false
	}
	p.given = now
	return true
}
