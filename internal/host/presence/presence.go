// Package presence keeps a record of when a block device last had a daemon. The kernel
// fails requests that have waited for the hold, and tells nobody that it did.
package presence

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"
)

// beatEvery is the most by which an absence after a crash is overstated.
const beatEvery = time.Second

// Record exists from when a device is attached until a daemon sees it go.
// Its times are those of now.
type Record struct {
	Boot string        `json:"boot"`
	Hold time.Duration `json:"hold_ns"`
	// Seen is a time at which the device was still served.
	Seen time.Duration `json:"seen_ns"`
	// Exited is a time at which it no longer was; 0 until NoteExit.
	Exited time.Duration `json:"exited_ns"`
	// Outage is why clients may have had errors, or "". It outlives a crash, and no orderly stop.
	Outage string `json:"outage"`
}

// now is the same for all processes, and stands still in suspend as the kernel's hold does.
func now() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // only an unknown clock is an error
	return time.Duration(t.Nano())
}

var thisBoot = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, all boots count as one
	return string(id)
})

// OutageOnReturn tells a daemon that has just taken the device over, or made a new
// one, why clients may have had errors. It returns "" if they had none.
func (r Record) OutageOnReturn(tookOver bool) string {
	away := now() - r.Seen
	switch {
	case !tookOver:
		return "the block device was disconnected while stld was away"
	case away >= r.Hold:
		return fmt.Sprintf("stld was away for up to %v, and requests are held for %v", away.Round(time.Second), r.Hold)
	}
	return r.Outage
}

// File is the path of a record.
type File string

// In returns the file in a daemon's runtime folder.
func In(dir string) File { return File(filepath.Join(dir, "presence")) }

// Read fails with fs.ErrNotExist if this boot has left no record.
func (f File) Read() (Record, error) {
	text, err := os.ReadFile(string(f))
	if err != nil {
		return Record{}, err
	}
	var r Record
	if err := json.Unmarshal(text, &r); err != nil {
		return Record{}, fmt.Errorf("%s: %w", f, err)
	}
	if r.Boot != thisBoot() {
		return Record{}, fmt.Errorf("%s is of another boot: %w", f, fs.ErrNotExist)
	}
	return r, nil
}

func (f File) write(r Record) error {
	r.Boot = thisBoot()
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	draft := string(f) + ".new"
	if err := os.WriteFile(draft, text, 0o600); err != nil {
		return err
	}
	return os.Rename(draft, string(f))
}

// Ending is what a daemon leaves behind.
type Ending int

const (
	DeviceWaits Ending = iota // for the next process
	DeviceGone
)

// Keep keeps the record fresh while serve runs. A record that cannot be written
// only makes the next process overstate the absence, or miss it; so that is logged.
func (f File) Keep(r Record, log zerolog.Logger, serve func() Ending) {
	ended := make(chan Ending, 1)
	go func() { ended <- serve() }()
	var complain sync.Once
	check := func(err error) {
		if err != nil {
			complain.Do(func() { log.Warn().Err(err).Msg("the next stld may misjudge how long it was away") })
		}
	}
	beats := time.Tick(beatEvery)
	for {
		r.Seen = now()
		check(f.write(r))
		select {
		case <-beats:
		case ending := <-ended:
			if ending == DeviceGone {
				check(os.Remove(string(f)))
				return
			}
			r.Outage = ""
			check(f.write(r))
			return
		}
	}
}

// NoteExit is called each time a daemon has exited, also one that failed to start.
// It tells whether the device has now had no daemon for longer than the hold.
func (f File) NoteExit() (overdue bool, err error) {
	r, err := f.Read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case r.Exited == 0:
		r.Exited = now()
		return false, f.write(r)
	}
	return now()-r.Exited > r.Hold, nil
}
