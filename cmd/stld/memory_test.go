package main

import (
	"fmt"
	"log"
	"os"
	"regexp"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"stld/internal/cli"
	"stld/internal/daemon/daemontest"
	"stld/zbd"
)

// headroom holds a resource, and the MiB of it that the daemon gets beyond what it has at its start.
const headroom = "STLD_TEST_HEADROOM"

func capMemory() {
	var resource int
	var mib uint64
	if _, err := fmt.Sscan(os.Getenv(headroom), &resource, &mib); err != nil {
		return
	}
	self, err := procfs.Self()
	if err != nil {
		log.Fatal(err)
	}
	status, err := self.NewStatus()
	if err != nil {
		log.Fatal(err)
	}
	limit := map[int]uint64{syscall.RLIMIT_DATA: status.VmData, syscall.RLIMIT_AS: status.VmSize}[resource] + mib<<20
	if err := syscall.Setrlimit(resource, &syscall.Rlimit{Cur: limit, Max: limit}); err != nil {
		log.Fatal(err)
	}
}

func TestTooLittleMemoryIsRefusedWithTheNeed(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	t.Setenv(headroom, fmt.Sprint(syscall.RLIMIT_DATA, 60))
	cmd := stld(t, "--config", v.Path)
	out, _ := cmd.CombinedOutput()
	figures := regexp.MustCompile(`too little memory.*needs (\d+) MiB.*ulimit -d allows.*LimitDATA=(\d+)M`).FindStringSubmatch(string(out))
	if cmd.ProcessState.ExitCode() != cli.ExitFailure || figures == nil || figures[1] != figures[2] {
		t.Fatalf("%v: %s", cmd.ProcessState, out)
	}
}

func TestACapThatTheMapMayOutgrowIsOnlyAWarning(t *testing.T) {
	daemontest.Isolate(t)
	v := daemontest.Settings(t, "v", `cache.memory_limit = "8GiB"`)
	v.Format(t, zbd.Emulation{ZoneBytes: 4 << 30, Conventional: 4, Sequential: 512})
	for _, resource := range []int{syscall.RLIMIT_DATA, syscall.RLIMIT_AS} {
		t.Setenv(headroom, fmt.Sprint(resource, 4096))
		cmd, _ := start(t, "serving", "--config", v.Path)
		if s := v.Status(t); len(s.Warnings) != 1 || s.Warnings[0].Code != "memory_cap" {
			t.Errorf("resource %d: %+v", resource, s.Warnings)
		}
		terminate(t, cmd, syscall.SIGTERM)
	}
}
