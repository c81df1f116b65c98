package stl

import (
	"context"
	"sync"
	"time"
)

// wrapPause is the least time between two checkpoints that the journal's wraps ask for.
const wrapPause = 2 * time.Second

// background is the two goroutines of a volume that is not Manual.
type background struct {
	work, wraps chan struct{}
	cancel      context.CancelFunc
	done        sync.WaitGroup
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// wake says that Work has work.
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
	timer := time.NewTimer(0)
	for ctx.Err() == nil {
		pause, err := v.Work()
		if err != nil { // the volume has failed, and has said why
			return
		}
		if pause == 0 {
			continue
		}
		timer.Reset(pause)
		select {
		case <-ctx.Done():
		case <-b.work:
		case <-timer.C:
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
