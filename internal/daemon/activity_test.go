package daemon

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"stld/metadata"
	"stld/zbd"
)

func TestWatchdogTellsStuckFromSlow(t *testing.T) {
	nothing := func(*activity) {}
	write := func(a *activity) { a.changes.begin() }
	read := func(a *activity) { a.reads.begin() }
	for name, c := range map[string]struct {
		before, between func(*activity)
		stuck           bool
	}{
		"idle":                          {nothing, nothing, false},
		"a request has just come":       {nothing, write, false},
		"a write waits for cleaning":    {write, func(a *activity) { a.deviceChanges.begin().end() }, false},
		"a read waits behind cleaning":  {read, func(a *activity) { a.deviceChanges.begin().end() }, false},
		"writes come and go":            {write, func(a *activity) { a.changes.begin().end() }, false},
		"a write hangs":                 {write, nothing, true},
		"a read hangs":                  {read, nothing, true},
		"the disk hangs under cleaning": {func(a *activity) { a.deviceChanges.begin() }, nothing, true},
		"a write hangs and reads go on": {write, func(a *activity) { a.reads.begin().end(); a.deviceReads.begin().end() }, true},
	} {
		var a activity
		c.before(&a)
		before := a.sample()
		c.between(&a)
		if got := a.sample().stuckSince(before); got != c.stuck {
			t.Errorf("%s: stuck is %v", name, got)
		}
	}
}

type hangingDisk struct {
	zbd.Disk
	release chan struct{}
}

func (d hangingDisk) Flush() error { <-d.release; return nil }

func TestTimeoutIsExtendedOnlyWhileCommandsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var a activity
		extensions := make(chan string, 100)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go a.extendTimeout(ctx, func(state string) { extensions <- state })
		release := make(chan struct{})
		go func() { _ = watchedDisk{hangingDisk{release: release}, &a}.Flush() }()
		time.Sleep(10 * extendEvery)
		if s := a.sample(); len(extensions) != 0 || !s.stuckSince(s) {
			t.Errorf("while the disk hangs: %d extensions, %+v", len(extensions), s)
		}
		close(release)
		time.Sleep(10 * extendEvery)
		if len(extensions) != 1 || <-extensions != "EXTEND_TIMEOUT_USEC=90000000" {
			t.Error("one command did not give one extension")
		}
	})
}

func TestNoCheckpointIsSavedOntoTheVolume(t *testing.T) {
	refusal := errors.New("on the volume")
	var store metadata.Store = watchedStore{mayWrite: func() error { return refusal }}
	if err := store.Save(nil); !errors.Is(err, refusal) {
		t.Errorf("got %v", err)
	}
}
