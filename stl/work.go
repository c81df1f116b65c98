package stl

import (
	"iter"
	"math"
	"time"

	"stld/stl/internal/blockio"
	"stld/stl/internal/reclaim"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
)

// maxPause is the longest that Work asks to wait. A small write wakes nobody, so this is how soon it is noticed.
const maxPause = 500 * time.Millisecond

// stepper is a part that works in short steps, of which the reads need no lock of the log.
type stepper interface {
	Reading() bool
	Read(width int) error
	// Spent is the time that a disk would have needed for all its steps.
	Spent() float64
	// Busy says that it is part of the way through a run of reads and writes.
	Busy() bool
}

// worker lets one goroutine at a time take a step of a part. Only those who need that work done wait for its lock.
type worker struct {
	stepper
	lock chan struct{}
}

func newWorker(s stepper) *worker { return &worker{s, make(chan struct{}, 1)} }

// with runs a job between two steps.
func (w *worker) with(job func()) {
	w.lock <- struct{}{}
	defer func() { <-w.lock }()
	job()
}

// task is a step of a worker that needs the log. It reports whether there was anything to do.
type task struct {
	worker *worker
	class  schedule.Class
	step   func(*zonelog.Tx) (bool, error)
}

// outcome is that of one step. With a pause, the scheduler has put it off.
type outcome struct {
	worked, busy bool
	pause        time.Duration
	seconds      float64 // as a disk would need them
}

// cleaning is the task of working towards a goal.
func (v *Volume) cleaning(class schedule.Class, goal reclaim.Goal) task {
	return task{v.cleaner, class, func(tx *zonelog.Tx) (bool, error) { return v.reclaimer.Step(tx, goal) }}
}

// advance takes one step of a task, about a command, if a scheduler lets it.
func (v *Volume) advance(t task, s *schedule.Scheduler) (o outcome, err error) {
	t.worker.with(func() {
		reads := t.worker.Reading()
		grant := s.Acquire(t.class, reads)
		if o.pause = grant.Pause; o.pause > 0 {
			return
		}
		defer func() { s.Release(t.class, o.worked) }()
		before := t.worker.Spent()
		switch {
		case grant.FlushFirst:
			o.worked, err = true, v.sync(t.class)
		case reads:
			o.worked, err = true, v.read(t.worker)
		default: // only a scrub's step can meet a shortage: cleaning sees to its own
			err = v.persist(v.log.Update, func(tx *zonelog.Tx) (err error) {
				o.worked, err = t.step(tx)
				return err
			})
		}
		o.busy, o.seconds = t.worker.Busy(), t.worker.Spent()-before
		if t.worker == v.cleaner {
			v.smallDebt.add(-o.seconds)
		}
	})
	return o, err
}

// sync empties the drive's cache before cleaning reads again. The drive would put it off until a client's flush.
func (v *Volume) sync(class schedule.Class) error {
	return v.log.Update(func(tx *zonelog.Tx) error {
		if class == schedule.Ahead {
			if err := v.padEarly(tx); err != nil {
				return err
			}
		}
		return tx.Sync()
	})
}

// padEarly spares the next flush a seek to each open zone.
func (v *Volume) padEarly(tx *zonelog.Tx) error {
	if !v.schedule.Flushing() || tx.Short() || v.earlyPads.Add(1) > v.tuning.EarlyPads {
		return nil
	}
	return tx.PadAll()
}

func (v *Volume) read(w *worker) error {
	if err := v.log.Unwritable(); err != nil {
		return err
	}
	width := 1
	if !v.options.Manual && !v.schedule.Spins() {
		width = blockio.MaxAside
	}
	if err := w.Read(width); err != nil {
		return v.log.Fail(err)
	}
	return nil
}

// await takes the next step of a task for a caller that waits for it.
func (v *Volume) await(t task) (outcome, error) {
	if v.options.Manual {
		return v.advance(t, nil)
	}
	for {
		o, err := v.advance(t, v.schedule)
		if o.pause == 0 {
			return o, err
		}
		time.Sleep(o.pause)
	}
}

// run is await until a whole run of reads and writes has ended. It reports whether there was any.
func (v *Volume) run(t task) (bool, error) { return v.runFor(t, math.Inf(1)) }

// runFor is run, but for at most so many seconds of a disk's time.
func (v *Volume) runFor(t task, seconds float64) (bool, error) {
	for {
		o, err := v.await(t)
		if seconds -= o.seconds; !o.busy || seconds <= 0 || err != nil {
			return o.worked, err
		}
	}
}

// Step does a few MiB of the work that no request is waiting for, and reports
// whether there was any. With idle set it also does what is only worth doing on
// a quiet disk. Unless Options.Manual is set, the volume does all that by itself.
func (v *Volume) Step(idle bool) (worked bool, err error) {
	staged := v.log.Staging()
	if worked, err := v.attend(staged, idle && staged.Blocks > 0); worked || err != nil {
		return true, err
	}
	for t := range v.tasks(idle, idle) {
		t.class = schedule.Owed
		if worked, err := v.runFor(t, v.tuning.StepSeconds); worked || err != nil {
			return true, err
		}
	}
	return false, nil
}

// attend does what clients' requests have left to be done: it fills the read cache, and destages if that is due or wanted.
func (v *Volume) attend(staged zonelog.Staging, wanted bool) (bool, error) {
	if v.readCache != nil && v.readCache.Pull() {
		return true, nil
	}
	if !wanted && !staged.Due(v.seen().Cache.Stage) {
		return false, nil
	}
	return true, v.destage(staged)
}

// destage places the older half of the staging buffer, unless another has since it looked like staged.
func (v *Volume) destage(staged zonelog.Staging) error {
	limit := v.seen().Cache.Stage
	return v.update(func(tx *zonelog.Tx) error {
		if tx.Staged().Tail() != staged.Tail {
			return nil
		}
		return v.destager.Half(tx, limit)
	})
}

// tasks yields what the background may have to do, the most urgent first.
func (v *Volume) tasks(ahead, idle bool) iter.Seq[task] {
	return func(yield func(task) bool) {
		w := v.seen()
		switch {
		case w.Due && !yield(v.cleaning(schedule.Due, v.reclaimer.Due)):
		case ahead && w.Ahead && !idle && !yield(v.cleaning(schedule.Ahead, v.reclaimer.Ahead)):
		case idle && !yield(v.cleaning(schedule.Ahead, v.tidy)):
		case w.scrubbing:
			yield(task{v.scrubbing, schedule.Scrub, v.scrubber.Step})
		}
	}
}

// tidy is the goal of a disk that nobody writes. It ends with nothing left for any later moment.
func (v *Volume) tidy(tx *zonelog.Tx) (bool, error) {
	if worked, err := v.reclaimer.Idle(tx); worked || err != nil {
		return true, err
	}
	if tx.Uncommitted() {
		return true, tx.Commit()
	}
	v.reclaimer.Rest(tx)
	tx.Rest()
	v.untidy.Store(false)
	return false, nil
}

// Work does about one command of the work that no request is waiting for, if this is a moment for it. It returns how
// long to wait before the next call, which a request may cut short. It is for a caller that has set Options.Manual and Options.Clock.
func (v *Volume) Work() (pause time.Duration, err error) {
	after, staged := v.options.Cache.IdleAfter, v.log.Staging()
	idle := after > 0 && v.schedule.Unwritten() >= after && (v.untidy.Load() || staged.Blocks > 0)
	early := idle && staged.Blocks > 0 || staged.Blocks >= v.tuning.EarlyBlocks && v.schedule.Flushing()
	pause = maxPause
	if early {
		const reads = false
		if pause = v.schedule.Acquire(schedule.Ahead, reads).Pause; pause == 0 {
			v.schedule.Release(schedule.Ahead, early)
		}
	}
	if pause == 0 {
		v.untidy.Store(true) // a write may have come beside the last tidy
		return 0, v.update(func(tx *zonelog.Tx) error {
			if err := v.destager.Half(tx, v.seen().Cache.Stage); err != nil {
				return err
			}
			return v.padEarly(tx)
		})
	}
	if worked, err := v.attend(staged, false); worked || err != nil {
		return 0, err
	}
	for t := range v.tasks(after > 0, idle && staged.Blocks == 0) {
		o, err := v.advance(t, v.schedule)
		if o.worked || err != nil {
			return 0, err
		}
		if o.pause > 0 {
			pause = min(pause, o.pause)
		}
	}
	return pause, nil
}
