package zbd

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestADriveThatHasGoneSaysSo(t *testing.T) {
	for name, remove := range map[string]func(*disk) error{
		"out of sysfs": func(d *disk) error { return os.Remove(d.sysfsDir) },
		"of size 0":    func(d *disk) error { return os.Truncate(d.file.Name(), 0) },
	} {
		path := filepath.Join(t.TempDir(), "sdx")
		must(t, os.WriteFile(path, make([]byte, 2*BlockSize), 0o600))
		f, err := os.Open(path) // so that writes fail, as zone commands do on any file
		must(t, err)
		raw, err := newDisk(f, t.TempDir())
		must(t, err)
		d, err := WithCommandLog(&drive{raw, Geometry{ZoneBytes: BlockSize, Zones: 2}}, path+".log")
		must(t, err)
		must(t, Present(d))
		if _, err := d.WriteAt(Buffer(BlockSize), 0); err == nil || errors.Is(err, ErrGone) {
			t.Errorf("a fault of a drive that is there: %v", err)
		}

		must(t, remove(raw))
		_, writeErr := d.WriteAt(Buffer(BlockSize), 0)
		_, reportErr := Zones(d)
		must(t, os.Truncate(path, 0))
		_, readErr := d.ReadAt(Buffer(BlockSize), 0)
		for i, err := range []error{Present(d), writeErr, readErr, reportErr, d.ResetZone(1), d.FinishZone(1), d.Flush()} {
			if !errors.Is(err, ErrGone) || !strings.HasPrefix(err.Error(), path+" has left the bus") {
				t.Errorf("%s, call %d: %v", name, i, err)
			}
		}
		must(t, d.Close())
	}
}
