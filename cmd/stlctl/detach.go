package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"stld/internal/disks"
	"stld/stl/client"
)

func detachCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "detach [NAME]",
		Short: "Disconnect the block device that a stopped daemon left",
		Long: `A block device that is in use outlives its daemon, and holds requests for the next
one. This gives up on it: requests that wait, and all later ones, fail. Flushed
data is safe. Unmount whatever was on the device before mounting the volume again.`,
		Example: "  stlctl detach archive",
	}
	t := targetOf(cmd)
	force := cmd.Flags().Bool("force", false, "disconnect it although the daemon is running")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		volumeName := t.name
		if volumeName == "" { // NAME needs no settings, which may be gone
			c, err := t.settings()
			if err != nil {
				return err
			}
			volumeName = c.Name
		}
		found, err := disks.FindNamed(volumeName)
		if err != nil {
			return err
		} else if len(found) == 0 {
			return say(cmd, "%s has no block device", volumeName)
		}
		if *force {
			return disconnect(cmd, found)
		}
		if _, err := t.daemons(cmd.Context()); err == nil {
			return fmt.Errorf("the daemon of %s is running, and serves %s. Stop it first, or use --force", volumeName, found[0].Path())
		} else if !errors.Is(err, client.ErrNoDaemon) {
			return err
		}
		return disconnect(cmd, found)
	}
	return cmd
}

func disconnect(cmd *cobra.Command, devices []disks.Attached) error {
	s := screenOf(cmd)
	for _, device := range devices {
		if err := device.Disconnect(); err != nil {
			return err
		}
		disks.RemoveLink(device.Name, device.Path())
		s.linef("Disconnected %s", device.Path())
		if device.WasLeftInUse() {
			s.linef("It is still in use, and gives its users I/O errors.")
		}
	}
	return s.show()
}
