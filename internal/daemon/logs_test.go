package daemon_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/internal/spool"
	"stld/stl/client"
)

// testPatience only keeps a broken test from hanging.
const testPatience = time.Minute

func warns(s client.Status, code string) bool {
	return slices.ContainsFunc(s.Warnings, func(w client.Warning) bool { return w.Code == code })
}

func writeAndFlush(t *testing.T, v daemontest.Volume) {
	t.Helper()
	c := v.Dial(t)
	_, err := c.WriteAt([]byte("data"), 0)
	must(t, errors.Join(err, c.Flush()))
}

func TestACommandLogThatFailsCostsOnlyItsLines(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	v.Device.CommandLog = v.Dir + "/later/commands"
	v.Start(t, daemon.Options{})
	writeAndFlush(t, v)
	if s := v.Status(t); !warns(s, "command_log") || s.CommandLogDroppedLines == 0 || s.ReadOnly {
		t.Errorf("%+v", s)
	}

	must(t, os.Mkdir(filepath.Dir(v.Device.CommandLog), 0o700))
	writeAndFlush(t, v)
	lines, err := os.ReadFile(v.Device.CommandLog)
	if s := v.Status(t); s.Health != client.Healthy || !strings.Contains(string(lines), "\nF\n") {
		t.Errorf("%+v, and the log has %q: %v", s, lines, err)
	}
}

func TestACommandLogThatStallsHoldsNothingUp(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	v.Device.CommandLog = v.Dir + "/commands"
	must(t, syscall.Mkfifo(v.Device.CommandLog, 0o600)) // with no reader
	v.Start(t, daemon.Options{})
	writeAndFlush(t, v)
	if s := v.Status(t); !warns(s, "command_log") {
		t.Errorf("%+v", s)
	}
}

func TestStatusCountsTheLinesThatTheLogDrops(t *testing.T) {
	daemontest.Isolate(t)
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	must(t, err)
	defer func() { must(t, full.Close()) }()
	output := spool.New(full, spool.Options{})
	_, err = output.Write([]byte("one\ntwo\n"))
	must(t, err)
	output.Flush()
	v := daemontest.New(t, "v")
	v.Start(t, daemon.Options{LogOutput: output})
	if s := v.Status(t); !warns(s, "log") || s.LogDroppedLines != 2 {
		t.Errorf("%+v", s)
	}
}

func TestASystemdThatDoesNotReadHoldsNothingUp(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	path := filepath.Join(v.Dir, "notify")
	manager, err := net.ListenPacket("unixgram", path)
	must(t, err)
	defer func() { must(t, manager.Close()) }()
	t.Setenv("NOTIFY_SOCKET", path)
	for full := false; !full; { // a socket for each, or the sender's buffer might fill first
		filler, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_DGRAM|syscall.SOCK_NONBLOCK|syscall.SOCK_CLOEXEC, 0)
		must(t, err)
		err = syscall.Sendto(filler, []byte("."), 0, &syscall.SockaddrUnix{Name: path})
		must(t, syscall.Close(filler))
		if full = errors.Is(err, syscall.EAGAIN); !full {
			must(t, err)
		}
	}
	stop := v.Start(t, daemon.Options{})
	writeAndFlush(t, v)
	stop()

	must(t, manager.SetReadDeadline(time.Now().Add(testPatience)))
	for _, want := range []string{"READY=1", "STATUS=Closing"} {
		for buffer := make([]byte, 4096); !strings.HasPrefix(string(buffer), want); {
			_, _, err := manager.ReadFrom(buffer)
			must(t, err)
		}
	}
}
