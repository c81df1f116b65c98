// Package daemontest gives tests a small emulated volume, and a daemon for it in their own process.
package daemontest

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"stld/conf"
	"stld/internal/daemon"
	"stld/internal/disks"
	"stld/internal/ondisk"
	"stld/internal/units"
	"stld/stl/client"
	"stld/zbd"
)

// Shape is that of the disk that New makes.
var Shape = zbd.Emulation{ZoneBytes: 4 * units.MiB, Conventional: 4, Sequential: 20}

// Must ends the test after an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Dir is a temporary folder whose path is short enough for sockets.
func Dir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "stld")
	Must(t, err)
	t.Cleanup(func() { Must(t, os.RemoveAll(dir)) })
	return dir
}

// Isolate hides the host's daemons from a test, and shortens the wait for locks.
func Isolate(t testing.TB) {
	t.Setenv("STLD_RUNTIME_ROOT", Dir(t))
	usual := disks.Patience
	disks.Patience = 50 * time.Millisecond
	t.Cleanup(func() { disks.Patience = usual })
}

// Volume is a settings file in a folder of its own, with all that it names.
type Volume struct {
	conf.Config
	Dir, Path string
}

// Settings writes a settings file with some more lines, and makes no disk.
func Settings(t testing.TB, name string, more ...string) Volume {
	t.Helper()
	v := Volume{Dir: Dir(t)}
	v.Path = filepath.Join(v.Dir, name+".toml")
	lines := append([]string{
		`device.path = "disk"`, `metadata.dir = "state"`, `server.socket = "run/nbd.sock"`, `server.control_socket = "run/control.sock"`,
	}, more...)
	Must(t, os.WriteFile(v.Path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	var err error
	v.Config, err = conf.Load(v.Path)
	Must(t, err)
	return v
}

// New is Settings with a formatted disk.
func New(t testing.TB, name string, more ...string) Volume {
	t.Helper()
	v := Settings(t, name, more...)
	v.Format(t, Shape)
	return v
}

// Format makes the disk, with an empty volume.
func (v Volume) Format(t testing.TB, shape zbd.Emulation) {
	t.Helper()
	Must(t, zbd.Emulate(v.Device.Path, shape))
	d, err := disks.Open(t.Context(), v.Config, false)
	Must(t, err)
	_, err = ondisk.Format(ondisk.Disks(d), ondisk.FormatOptions{})
	Must(t, errors.Join(err, disks.Close(d)))
}

// Start runs the daemon until stop is called or the test ends. It must stop cleanly.
func (v Volume) Start(t testing.TB, options daemon.Options) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan struct{}), make(chan error, 1)
	options.Ready = func() { close(ready) }
	go func() { ended <- daemon.Run(ctx, v.Config, options) }()
	stop = sync.OnceFunc(func() { cancel(); Must(t, <-ended) })
	select {
	case err := <-ended:
		t.Fatalf("the daemon did not start: %v", err)
	case <-ready:
	}
	t.Cleanup(stop)
	return stop
}

// Dial connects to the volume until the test ends.
func (v Volume) Dial(t testing.TB) *client.Volume {
	t.Helper()
	c, err := client.Dial(t.Context(), v.Server.Socket)
	Must(t, err)
	t.Cleanup(func() { _ = c.Close() }) // the daemon may have gone first
	return c
}

// Status asks the daemon.
func (v Volume) Status(t testing.TB) client.Status {
	t.Helper()
	status, err := client.NewControl(v.Server.ControlSocket).Status(t.Context())
	Must(t, err)
	return status
}
