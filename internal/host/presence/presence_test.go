package presence

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOutageOnReturn(t *testing.T) {
	for name, c := range map[string]struct {
		away          time.Duration
		tookOver      bool
		earlier, want string
	}{
		"within the hold":      {away: time.Second, tookOver: true},
		"beyond the hold":      {away: time.Hour, tookOver: true, want: "away for up to 1h0m"},
		"a new device":         {away: time.Second, want: "disconnected"},
		"a crash after an end": {away: time.Second, tookOver: true, earlier: "earlier", want: "earlier"},
	} {
		got := Record{Hold: time.Minute, Seen: now() - c.away, Outage: c.earlier}.OutageOnReturn(c.tookOver)
		if !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestRecordFollowsTheDaemon(t *testing.T) {
	f := In(t.TempDir())
	began := now()
	f.Keep(Record{Hold: time.Minute, Outage: "earlier"}, zerolog.Nop(), func() Ending {
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
			if r, err := f.Read(); err == nil && r.Seen >= began+beatEvery && r.Outage == "earlier" {
				return DeviceWaits
			}
		}
		t.Error("the record is not kept fresh")
		return DeviceWaits
	})
	r, err := f.Read()
	if err != nil || r.Outage != "" || r.Hold != time.Minute {
		t.Errorf("after an orderly stop: %+v, %v", r, err)
	}
	f.Keep(r, zerolog.Nop(), func() Ending { return DeviceGone })
	if _, err := f.Read(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after the device has gone: %v", err)
	}
}

func TestRecordOfAnotherBootIsNone(t *testing.T) {
	f := In(t.TempDir())
	must(t, os.WriteFile(string(f), []byte(`{"boot": "another"}`), 0o600))
	if _, err := f.Read(); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

func TestHoldCountsFromTheFirstExit(t *testing.T) {
	f := In(t.TempDir())
	want := func(when string, want bool) {
		t.Helper()
		if overdue, err := f.NoteExit(); err != nil || overdue != want {
			t.Errorf("%s: overdue is %v, %v", when, overdue, err)
		}
	}
	want("with no record", false)
	must(t, f.write(Record{Hold: time.Hour, Seen: now() - 2*time.Hour}))
	want("a daemon that stood still", false)
	want("a start that failed at once", false)
	must(t, f.write(Record{Hold: time.Millisecond}))
	want("a crash", false)
	time.Sleep(2 * time.Millisecond)
	want("a start that failed late", true)
}
