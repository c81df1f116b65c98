package daemon_test

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/internal/discovery"
	"stld/internal/disks"
	"stld/stl/client"
	"stld/zbd"
)

var must = daemontest.Must

// tree describes every file under dir, so that any change shows.
func tree(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if files[path] = entry.Type().String(); !entry.Type().IsRegular() {
			return nil
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		sum := crc32.NewIEEE()
		_, err = io.Copy(sum, f)
		must(t, f.Close())
		files[path] = fmt.Sprint(sum.Sum32())
		return err
	}))
	return files
}

func listen(t *testing.T, network, address string) net.Listener {
	if network == "unix" {
		must(t, os.MkdirAll(filepath.Dir(address), 0o700))
	}
	l, err := net.Listen(network, address)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	daemontest.Isolate(t)
	rival := daemontest.New(t, "rival")
	rival.Server.RuntimeDir = filepath.Dir(rival.Server.Socket)
	rival.Start(t, daemon.Options{})
	for name, c := range map[string]struct {
		spoil func(*testing.T, *daemontest.Volume)
		want  string
	}{
		"missing device": {func(t *testing.T, v *daemontest.Volume) { must(t, os.Remove(v.Device.Path)) }, "no such file.*Check the path"},
		"not zoned": {func(t *testing.T, v *daemontest.Volume) {
			must(t, os.WriteFile(v.Device.Path, make([]byte, 1<<20), 0o600))
		}, "no emulated zoned disk.*stlctl emulate"},
		"unformatted": {func(t *testing.T, v *daemontest.Volume) {
			must(t, os.Remove(v.Device.Path))
			must(t, zbd.Emulate(v.Device.Path, daemontest.Shape))
		}, "holds no stld volume.*stlctl format"},
		"held device":     {func(_ *testing.T, v *daemontest.Volume) { v.Device.Path = rival.Device.Path }, "in use.*Stop"},
		"shared metadata": {func(_ *testing.T, v *daemontest.Volume) { v.Metadata.Dir = rival.Metadata.Dir }, "in use by another stld.*metadata.dir"},
		"shared runtime folder": {func(_ *testing.T, v *daemontest.Volume) {
			v.Server.RuntimeDir, v.Server.Socket = rival.Server.RuntimeDir, filepath.Join(rival.Server.RuntimeDir, "other.sock")
		}, "in use by another stld.*server.runtime_dir"},
		"live socket":     {func(_ *testing.T, v *daemontest.Volume) { v.Server.ControlSocket = rival.Server.Socket }, "in use.*server.control_socket"},
		"file for socket": {func(_ *testing.T, v *daemontest.Volume) { v.Server.Socket = v.Path }, "not a socket.*server.socket"},
		"file for folder": {func(_ *testing.T, v *daemontest.Volume) { v.Metadata.Dir = v.Path }, "not a folder.*metadata.dir"},
		"unknown group":   {func(_ *testing.T, v *daemontest.Volume) { v.Server.Group = "no-such-group" }, "no-such-group.*server.group"},
		"missing cache":   {func(_ *testing.T, v *daemontest.Volume) { v.Cache.Device = v.Dir + "/ssd" }, "ssd: no such file"},
		"planted fallback folder": {func(t *testing.T, v *daemontest.Volume) {
			t.Setenv("TMPDIR", v.Dir)
			root := filepath.Join(v.Dir, "stld-"+strconv.Itoa(os.Geteuid()))
			must(t, os.Mkdir(root, 0o700))
			must(t, os.Chmod(root, 0o777))
			v.Server.RuntimeDir, v.Server.Socket = root+"/v", root+"/v/nbd.sock"
		}, "every user.*server.runtime_dir"},
	} {
		t.Run(name, func(t *testing.T) {
			v := daemontest.New(t, "v")
			c.spoil(t, &v)
			before := tree(t, v.Dir)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			err := daemon.Run(ctx, v.Config, daemon.Options{Ready: cancel})
			if err == nil || !regexp.MustCompile(c.want).MatchString(err.Error()) {
				t.Errorf("got %v, want %q", err, c.want)
			}
			if after := tree(t, v.Dir); !maps.Equal(before, after) {
				t.Errorf("the files changed from\n%v to\n%v", before, after)
			}
		})
	}
	if _, err := rival.Dial(t).WriteAt([]byte("still here"), 0); err != nil || rival.Status(t).Health != client.Healthy {
		t.Errorf("the running daemon was harmed: %v", err)
	}
}

func TestSocketsAreReplacedIfStaleAndPrivate(t *testing.T) {
	daemontest.Isolate(t)
	defer syscall.Umask(syscall.Umask(0))
	for group, want := range map[string]fs.FileMode{"": 0o600, strconv.Itoa(os.Getegid()): 0o660} {
		v := daemontest.New(t, "v", fmt.Sprintf("server.group = %q", group))
		stale := listen(t, "unix", v.Server.Socket).(*net.UnixListener)
		stale.SetUnlinkOnClose(false)
		must(t, stale.Close())
		stop := v.Start(t, daemon.Options{})
		v.Dial(t)
		for _, socket := range []string{v.Server.Socket, v.Server.ControlSocket} {
			if info, err := os.Stat(socket); err != nil || info.Mode().Perm() != want {
				t.Errorf("group %q: %s is %v (%v), want mode %v", group, socket, info, err, want)
			}
		}
		stop()
		if left, err := os.ReadDir(filepath.Dir(v.Server.Socket)); len(left) > 0 || err != nil {
			t.Errorf("left behind: %v, %v", left, err)
		}
	}
}

func TestStartWaitsForALockThatIsBeingLetGo(t *testing.T) {
	daemontest.Isolate(t)
	disks.Patience = time.Minute
	v := daemontest.New(t, "v")
	dying, err := zbd.Open(v.Device.Path, false)
	must(t, err)
	time.AfterFunc(100*time.Millisecond, func() { _ = dying.Close() })
	v.Start(t, daemon.Options{})
}

func TestDaemonsOfOneNameAreKeptApartAndFound(t *testing.T) {
	daemontest.Isolate(t)
	a, b := daemontest.New(t, "same"), daemontest.New(t, "same")
	stopA := a.Start(t, daemon.Options{})
	b.Start(t, daemon.Options{})
	if got := discovery.Sockets(); len(got) != 2 {
		t.Errorf("found %v, want two", got)
	}
	stopA()
	if got := discovery.Sockets(); len(got) != 1 || got[0] != b.Server.ControlSocket {
		t.Errorf("found %v, want %s", got, b.Server.ControlSocket)
	}
}

func TestUnwritableMetadataFolderIsOnlyAWarning(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	v.Metadata.Dir = "/proc/self/state" // not even root can make it
	v.Start(t, daemon.Options{})
	_, err := v.Dial(t).WriteAt([]byte("data"), 0)
	must(t, err)
	var last client.Progress
	must(t, client.NewControl(v.Server.ControlSocket).Drain(t.Context(), func(p client.Progress) { last = p }))
	s := v.Status(t)
	if last.Warning == "" || s.Health != client.Degraded || s.Warnings[0].Code != "checkpoint" || s.CacheDirtyBytes != 0 {
		t.Errorf("the flush ended with %+v, and the status is %+v", last, s)
	}
}

func TestReadOnlyServesTheDataAndWritesNothing(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	stop := v.Start(t, daemon.Options{})
	_, err := v.Dial(t).WriteAt([]byte("never flushed"), 5000)
	must(t, err)
	stop()
	must(t, os.RemoveAll(v.Metadata.Dir))

	before := tree(t, v.Dir)
	stop = v.Start(t, daemon.Options{ReadOnly: true})
	c, got := v.Dial(t), make([]byte, 13)
	if _, err := c.ReadAt(got, 5000); err != nil || string(got) != "never flushed" {
		t.Errorf("read %q, %v", got, err)
	}
	if _, err := c.WriteAt(got, 0); err == nil || !v.Status(t).ReadOnly {
		t.Error("the volume is writable")
	}
	stop()
	if after := tree(t, v.Dir); !maps.Equal(before, after) {
		t.Errorf("the files changed from\n%v to\n%v", before, after)
	}
}

type lockedBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func TestMetricsAddressServesNothingElse(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v", `server.metrics_address = "127.0.0.1:0"`)
	var log lockedBuffer
	v.Start(t, daemon.Options{Log: zerolog.New(&log)})
	_, err := v.Dial(t).WriteAt(make([]byte, 8192), 0)
	must(t, err)
	log.Lock()
	address := regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(log.String())
	log.Unlock()
	for path, want := range map[string]string{
		"/metrics": `stld_host_written_bytes_total{volume="v"} 8192`, "/v1/status": "404", "/v1/flush": "404", "/debug/pprof/": "404",
	} {
		response, err := http.Get("http://" + address + path)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		must(t, err)
		must(t, response.Body.Close())
		if !strings.Contains(string(body), want) {
			t.Errorf("%s gives %s, want %s", path, body, want)
		}
	}
}

func TestAMetricsPortThatIsTakenIsTriedAgain(t *testing.T) {
	daemontest.Isolate(t)
	v, rival := daemontest.New(t, "v"), listen(t, "tcp", "127.0.0.1:0")
	v.Server.MetricsAddress = rival.Addr().String()
	v.Start(t, daemon.Options{})
	writeAndFlush(t, v)
	if s := v.Status(t); !warns(s, "metrics") {
		t.Fatalf("%+v", s)
	}
	must(t, rival.Close())
	for deadline := time.Now().Add(testPatience); warns(v.Status(t), "metrics"); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the warning stays")
		}
	}
	response, err := http.Get("http://" + v.Server.MetricsAddress + "/metrics")
	must(t, err)
	must(t, response.Body.Close())
	if response.StatusCode != http.StatusOK {
		t.Error(response.Status)
	}
}

func TestSystemdIsTold(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	manager, err := net.ListenPacket("unixgram", filepath.Join(v.Dir, "notify"))
	must(t, err)
	defer func() { must(t, manager.Close()) }()
	t.Setenv("NOTIFY_SOCKET", manager.LocalAddr().String())
	t.Setenv("WATCHDOG_USEC", "200000")
	t.Setenv("WATCHDOG_PID", strconv.Itoa(os.Getpid()))
	heard := make(chan string, 1000)
	go func() {
		defer close(heard)
		for buffer := make([]byte, 4096); ; {
			n, _, err := manager.ReadFrom(buffer)
			if err != nil {
				return
			}
			heard <- string(buffer[:n])
		}
	}()
	await := func(want string) {
		for timeout := time.After(20 * time.Second); ; {
			select {
			case got := <-heard:
				if strings.HasPrefix(got, want) {
					return
				}
			case <-timeout:
				t.Fatalf("systemd did not hear %q", want)
			}
		}
	}
	stop := v.Start(t, daemon.Options{})
	await("STATUS=Recovering")
	await("READY=1\nSTATUS=Serving")
	await("WATCHDOG=1")
	stop()
	await("STOPPING=1")
}
