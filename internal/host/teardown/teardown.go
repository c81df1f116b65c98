// Package teardown frees a volume's block device while its daemon still serves it.
//
// It takes down the mounts and devices that it finds on the volume, from the top. That
// search may miss a user, so it decides nothing: only the kernel says that none is left.
package teardown

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"stld/internal/disks"
	"stld/internal/host/attach"
	"stld/internal/host/systemctl"
)

// The times count from the end of the first try, which may have much to write back.
const (
	// stopPatience lets brief users end.
	stopPatience = 5 * time.Second

	// At shutdown, services have stopped by now. What is left gets systemd's usual 90 s to end.
	terminateAfter   = 5 * time.Second
	killAfter        = terminateAfter + 90*time.Second
	shutdownPatience = killAfter + 30*time.Second
)

// Teardown is the work of one stop.
type Teardown struct {
	Device disks.Attached
	Jobs   systemctl.Jobs
	// Logf reports each step.
	Logf func(format string, args ...any)

	deactivatedLVM bool
	signalled      map[user]unix.Signal // the users that were last seen
}

// Run disconnects the device once it has no user. Its error wraps attach.ErrInUse if one stays.
func (t *Teardown) Run(ctx context.Context) error {
	err := t.try(ctx)
	for began := time.Now(); errors.Is(err, attach.ErrInUse) && time.Since(began) < t.patience() && ctx.Err() == nil; {
		if t.Jobs.Shutdown {
			t.endUsers(time.Since(began))
		}
		// The stop of a neighbour, or a shutdown, may have been asked for since.
		if jobs, err := systemctl.ListJobs(ctx); err == nil {
			t.Jobs = jobs
		}
		err = t.try(ctx) // it takes a second to find a device in use
	}
	switch {
	case !t.Jobs.Shutdown:
		t.forgetPhysicalVolumes(ctx)
	case err != nil:
		unix.Sync() // the last chance for what is still mounted
	}
	return err
}

func (t *Teardown) patience() time.Duration {
	if t.Jobs.Shutdown {
		return shutdownPatience
	}
	return stopPatience
}

// try makes one pass down the stack.
func (t *Teardown) try(ctx context.Context) error {
	layers, err := disks.Above(t.Device.Name)
	if err != nil {
		return err
	}
	var obstacle error
	for _, layer := range layers {
		if !t.mayTakeDown(layer) {
			obstacle = fmt.Errorf("the %s %s lies on other disks too. Take the volume out of it, or stop it", layer.Kind, layer.Path)
		}
	}
	if obstacle == nil {
		obstacle = t.takeDownAll(ctx, layers)
	}
	err = t.Device.DisconnectIfUnused()
	switch {
	case err == nil:
		disks.RemoveLink(t.Device.Name, t.Device.Path())
		return nil
	case obstacle != nil:
		return fmt.Errorf("%w: %w", err, obstacle)
	}
	return err
}

// mayTakeDown spares what could live on without the volumes that are stopping.
func (t *Teardown) mayTakeDown(layer disks.Layer) bool {
	stays := func(volume string) bool { return !slices.Contains(t.Jobs.Stopping, volume) }
	return t.Jobs.Shutdown || !slices.ContainsFunc(layer.Volumes, stays)
}

// Users names the processes that are seen to use the volume, for a message.
func (t *Teardown) Users() string {
	var names []string
	for _, user := range findUsers(t.Device) {
		names = append(names, user.String())
	}
	if len(names) > maxNamedUsers {
		names = append(names[:maxNamedUsers], "and more")
	}
	return strings.Join(names, ", ")
}

const maxNamedUsers = 10

// endUsers sends each of the volume's users the signal that is due, once.
func (t *Teardown) endUsers(waited time.Duration) {
	if waited < terminateAfter {
		return
	}
	signal := unix.SIGTERM
	if waited >= killAfter {
		signal = unix.SIGKILL
	}
	before := t.signalled
	t.signalled = map[user]unix.Signal{}
	for _, user := range findUsers(t.Device) {
		t.signalled[user] = signal
		if before[user] != signal {
			t.Logf("sending %s to %s, which still uses the volume", unix.SignalName(signal), user)
			_ = unix.Kill(user.pid, signal) // it may have ended
		}
	}
}
