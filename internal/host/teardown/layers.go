package teardown

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os/exec"

	"github.com/coreos/go-systemd/v22/unit"

	"stld/internal/disks"
)

// takeDownAll returns the first failure. It goes on, since a later layer may be what held an earlier one.
func (t *Teardown) takeDownAll(ctx context.Context, layers []disks.Layer) error {
	var first error
	for _, layer := range layers {
		if layer.Covered {
			first = cmp.Or(first, fmt.Errorf("another mount hides the one at %s", layer.Path))
			continue
		}
		if err := t.takeDown(ctx, layer); err != nil {
			first = cmp.Or(first, fmt.Errorf("cannot take down the %s %s: %w", layer.Kind, layer.Path, err))
			continue
		}
		t.Logf("took down the %s %s", layer.Kind, layer.Path)
	}
	return first
}

func (t *Teardown) takeDown(ctx context.Context, layer disks.Layer) error {
	switch layer.Kind {
	case disks.Mount:
		// Through systemd, so that the services which need the mount stop first.
		return run(ctx, "systemctl", "stop", "--", unit.UnitNamePathEscape(layer.Path)+".mount")
	case disks.Array:
		return run(ctx, "mdadm", "--stop", layer.Path)
	case disks.Loop:
		return run(ctx, "losetup", "--detach", layer.Path)
	case disks.LogicalVolume:
		t.deactivatedLVM = true
		if err := run(ctx, "lvm", "lvchange", "--activate", "n", layer.Path); err == nil {
			return nil
		}
	}
	// Also for the inner devices of a logical volume, which lvchange does not take.
	return run(ctx, "dmsetup", "remove", layer.Path)
}

// forgetPhysicalVolumes lets LVM activate a group when the volume comes back. It does so only once for one that it has seen.
func (t *Teardown) forgetPhysicalVolumes(ctx context.Context) {
	if !t.deactivatedLVM {
		return
	}
	if err := run(ctx, "lvm", "pvscan", "--cache"); err != nil {
		t.Logf("%v. After the next start, run vgchange -ay", err)
	}
}

func run(ctx context.Context, program string, args ...string) error {
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, bytes.Join(bytes.Fields(out), []byte(" ")))
	}
	return nil
}
