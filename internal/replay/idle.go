package replay

import (
	"errors"
	"fmt"
	"time"
)

// Pauses give the disks idle time. The zero value gives none.
type Pauses struct {
	Length     time.Duration
	EveryBytes int64 // written by the host
}

func (p Pauses) check() error {
	switch {
	case p.Length < 0:
		return fmt.Errorf("--idle %v is negative. Give a time such as 10m", p.Length)
	case (p.Length > 0) != (p.EveryBytes > 0):
		return errors.New("--idle and --idle-every go together, and neither can be 0. Try --idle 10m --idle-every 10GiB")
	}
	return nil
}

// Idle is what a disk did in its pauses. None of that time is in any other figure of time.
type Idle struct {
	Pauses         int64   `json:"pauses"`
	OfferedSeconds float64 `json:"offered_seconds"`
	BusySeconds    float64 `json:"busy_seconds"`
	// Slept counts the pauses in which the work ran out before the time.
	Slept              int64 `json:"slept"`
	DeviceWrittenBytes int64 `json:"device_written_bytes"`
}

func (r *runner) pauseDue() bool {
	return r.pauses.EveryBytes > 0 && r.writtenBytes-r.pausedAtBytes >= r.pauses.EveryBytes
}

// pause lets the target work until it has no more to do, or the time is used. A step that has begun ends.
func (r *runner) pause() error {
	start, writtenBefore := r.target.seconds(), r.deviceWrittenBytes()
	for r.target.seconds()-start < r.pauses.Length.Seconds() {
		worked, err := r.target.idleStep()
		if err != nil {
			return err
		}
		if !worked {
			r.idle.Slept++
			break
		}
	}
	r.target.settle()
	r.pausedAtBytes = r.writtenBytes - r.writtenBytes%r.pauses.EveryBytes
	r.idle.Pauses++
	r.idle.OfferedSeconds += r.pauses.Length.Seconds()
	r.idle.BusySeconds += r.target.seconds() - start
	r.idle.DeviceWrittenBytes += r.deviceWrittenBytes() - writtenBefore
	return nil
}

func (v *volume) idleStep() (worked bool, err error) {
	const idle = true
	return v.engine.Step(idle)
}

func (plainDisk) idleStep() (worked bool, err error) { return false, nil }
