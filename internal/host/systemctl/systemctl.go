// Package systemctl asks systemd about the units of volumes, and names them.
package systemctl

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// Service is the unit of a volume's daemon.
func Service(volume string) string { return "stld@" + volume + ".service" }

// VolumeOf is the reverse of Service, with or without the suffix.
func VolumeOf(unit string) (volume string, ok bool) {
	return strings.CutPrefix(strings.TrimSuffix(unit, ".service"), "stld@")
}

// Run runs systemctl and returns what it prints.
func Run(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "systemctl", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}

// Jobs is what systemd has been asked to do.
type Jobs struct {
	Stopping []string // the volumes that are to stop, and not to restart
	Running  []string // the units whose jobs do not wait for others
	Shutdown bool
}

// ListJobs returns the jobs that wait or run.
func ListJobs(ctx context.Context) (Jobs, error) {
	table, err := Run(ctx, "list-jobs", "--no-legend", "--plain", "--full")
	var jobs Jobs
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		unit, job, state := fields[1], fields[2], fields[3]
		if state == "running" {
			jobs.Running = append(jobs.Running, unit)
		}
		if volume, ok := VolumeOf(unit); ok && job == "stop" {
			jobs.Stopping = append(jobs.Stopping, volume)
		}
		jobs.Shutdown = jobs.Shutdown || unit == "shutdown.target" && job == "start"
	}
	return jobs, err
}

// AwaitStart returns once a volume's service is up, or systemd no longer tries to start it.
func AwaitStart(ctx context.Context, volume string) error {
	for {
		state, err := Run(ctx, "show", "--property=ActiveState,Job", Service(volume))
		if err != nil {
			return err
		}
		hasJob := !strings.Contains(state, "Job=\n")
		if !hasJob && !strings.Contains(state, "activating\n") {
			return nil
		}
		time.Sleep(time.Second)
	}
}

// AwaitOthers returns once a shutdown has done all that it can without the unit self.
// Unlike an ordering, this cannot make a cycle.
func AwaitOthers(ctx context.Context, self string) error {
	// One look could fall between the end of a job and the start of the next.
	const looks, pause = 3, 300 * time.Millisecond
	for quiet := 0; quiet < looks; {
		time.Sleep(pause)
		jobs, err := ListJobs(ctx)
		if err != nil || !jobs.Shutdown {
			return err
		}
		quiet++
		if slices.ContainsFunc(jobs.Running, func(unit string) bool { return unit != self }) {
			quiet = 0
		}
	}
	return nil
}
