package zbd

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestCommandLog(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	must(t, os.WriteFile(path, []byte("F\n"), 0o600))
	wantLog := func(want string) {
		t.Helper()
		if got, err := os.ReadFile(path); err != nil || string(got) != want {
			t.Fatalf("got %q, want %q: %v", got, want, err)
		}
	}
	d, err := Open(emulated(t, smr), false)
	must(t, err)
	d, err = WithCommandLog(d, path)
	must(t, err)

	_, writeErr := d.WriteAt(Buffer(8192), 4096)
	_, readErr := d.ReadAt(Buffer(4096), 0)
	must(t, errors.Join(writeErr, readErr, d.FinishZone(2), d.Flush()))
	const flushed = "F\nW 4096 8192\nR 0 4096\nZ 524288\nF\n"
	wantLog(flushed)
	must(t, errors.Join(d.ResetZone(3), d.Close()))
	wantLog(flushed + "Z 786432\n")
}

func TestUnwritableCommandLogFailsTheFlush(t *testing.T) {
	r := newRig(t, emulated(t, smr))
	d, err := WithCommandLog(r.Device, "/dev/full")
	must(t, err)
	wantError(t, d.Flush(), "cannot write the command log")
}
