package main

import (
	"bufio"
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"stld/internal/cli"
	"stld/internal/daemon/daemontest"
	"stld/internal/discovery"
	"stld/stl/client"
)

const asDaemon = "STLD_TEST_AS_DAEMON"

var must = daemontest.Must

func TestMain(m *testing.M) {
	if os.Getenv(asDaemon) != "" {
		capMemory()
		main()
	}
	os.Exit(m.Run())
}

func stld(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], args...)
	cmd.Env = append(os.Environ(), asDaemon+"=1")
	return cmd
}

// start runs stld as a process, and returns the first line of its output that has cue.
func start(t *testing.T, cue string, args ...string) (*exec.Cmd, string) {
	t.Helper()
	r, w, err := os.Pipe()
	must(t, err)
	defer func() { must(t, r.Close()) }() // the daemon must outlive its log
	cmd := stld(t, args...)
	cmd.Stdout, cmd.Stderr = w, w
	must(t, errors.Join(cmd.Start(), w.Close()))
	t.Cleanup(func() { _ = cmd.Wait() })
	var output []string
	for lines := bufio.NewScanner(r); lines.Scan(); output = append(output, lines.Text()) {
		if strings.Contains(lines.Text(), cue) {
			return cmd, lines.Text()
		}
	}
	t.Fatalf("stld did not say %q: %q", cue, output)
	return nil, ""
}

func terminate(t *testing.T, cmd *exec.Cmd, signal os.Signal) {
	t.Helper()
	must(t, cmd.Process.Signal(signal))
	must(t, cmd.Wait())
}

func TestSIGTERMKeepsEveryAnsweredWrite(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	cmd, _ := start(t, "serving", "--config", v.Path)
	const writers, blocks = 4, 2000
	block := func(n int) []byte { return bytes.Repeat([]byte{byte(n), byte(n >> 8), 1, 2}, 1024) }
	var answered [writers * blocks]atomic.Bool
	var busy, ended sync.WaitGroup
	for w := range writers {
		c, markBusy := v.Dial(t), sync.OnceFunc(busy.Done)
		busy.Add(1)
		ended.Go(func() {
			defer markBusy()
			for n := w * blocks; n < (w+1)*blocks; n++ {
				if _, err := c.WriteAt(block(n), int64(n)*4096); err != nil {
					return
				}
				if answered[n].Store(true); n%blocks == 50 {
					markBusy()
				}
			}
		})
	}
	busy.Wait()
	terminate(t, cmd, syscall.SIGTERM)
	ended.Wait()

	cmd, _ = start(t, "serving", "--config", v.Path)
	got := make([]byte, len(answered)*4096)
	_, err := v.Dial(t).ReadAt(got, 0)
	must(t, err)
	for n := range answered {
		if (n%blocks <= 50 || answered[n].Load()) && !bytes.Equal(got[n*4096:][:4096], block(n)) {
			t.Fatalf("block %d was answered, and is lost", n)
		}
	}
	terminate(t, cmd, syscall.SIGINT)
}

func TestRestartRightAfterSIGKILL(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	cmd, _ := start(t, "serving", "--config", v.Path)
	c := v.Dial(t)
	_, err := c.WriteAt([]byte("flushed"), 1)
	must(t, errors.Join(err, c.Flush(), cmd.Process.Kill()))

	cmd, _ = start(t, "serving", "--config", v.Path)
	got := make([]byte, 7)
	if _, err := v.Dial(t).ReadAt(got, 1); err != nil || string(got) != "flushed" {
		t.Errorf("read %q, %v", got, err)
	}
	terminate(t, cmd, syscall.SIGTERM)
}

func TestAStalledLogHoldsUpNeitherStartNorStop(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	r, w, err := os.Pipe()
	must(t, err)
	defer func() { must(t, errors.Join(r.Close(), w.Close())) }()
	room, err := unix.FcntlInt(w.Fd(), unix.F_GETPIPE_SZ, 0)
	must(t, err)
	_, err = w.Write(make([]byte, room))
	must(t, err)
	cmd := stld(t, "--config", v.Path)
	cmd.Stderr = w
	must(t, cmd.Start())
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	for deadline := time.Now().Add(time.Minute); !discovery.Listening(v.Server.Socket) && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	c := v.Dial(t)
	_, err = c.WriteAt([]byte("data"), 0)
	must(t, errors.Join(err, c.Flush()))
	terminate(t, cmd, syscall.SIGTERM)
}

func TestDemoIsFoundAndLeavesNothing(t *testing.T) {
	daemontest.Isolate(t)
	cmd, uri := start(t, "nbd+unix", "--demo")
	sockets := discovery.Sockets()
	if len(sockets) != 1 {
		t.Fatalf("found %v", sockets)
	}
	status, err := client.NewControl(sockets[0]).Status(t.Context())
	if err != nil || status.Name != "demo" || strings.TrimSpace(uri) != cli.URI(status.Socket) {
		t.Errorf("the demo at %s has the status %+v, %v", uri, status, err)
	}
	terminate(t, cmd, syscall.SIGINT)
	if _, err := os.Stat(filepath.Dir(status.Device)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the demo's folder is left: %v", err)
	}
}

func TestCommandLines(t *testing.T) {
	daemontest.Isolate(t)
	good := daemontest.Settings(t, "v")
	long, group := good.Dir+"/long.toml", daemontest.Settings(t, "v", `server.group = "no-such-group"`)
	must(t, os.WriteFile(long, []byte("device.path = 'd'\nserver.socket = '"+strings.Repeat("x", 108)+"'"), 0o600))
	for _, c := range []struct {
		args []string
		code int
		want string
	}{
		{nil, cli.ExitUsage, "--config FILE"},
		{[]string{"--version"}, 0, "version"},
		{[]string{"--nonsense"}, cli.ExitUsage, "--help"},
		{[]string{"--demo", "--read-only"}, cli.ExitUsage, "no other flag"},
		{[]string{"--config", good.Dir + "/none.toml"}, cli.ExitUsage, "no such file"},
		{[]string{"--config", long}, cli.ExitUsage, "shorter path"},
		{[]string{"--config", good.Path}, cli.ExitFailure, "Check the path"},
		{[]string{"--config", good.Path, "--check-config"}, 0, "is valid"},
		{[]string{"--config", group.Path, "--check-config"}, cli.ExitUsage, "server.group"},
	} {
		cmd := stld(t, c.args...)
		out, _ := cmd.CombinedOutput()
		if code := cmd.ProcessState.ExitCode(); code != c.code || !strings.Contains(string(out), c.want) {
			t.Errorf("%v: exit %d, %s; want %d, %q", c.args, code, out, c.code, c.want)
		}
	}
}
