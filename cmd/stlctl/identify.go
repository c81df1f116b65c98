package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/ondisk"
	"stld/internal/probe"
	"stld/zbd"
)

func identifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "identify DEVICE",
		Short:   "Print the udev properties of a volume's disk or cache device",
		Example: "  stlctl identify /dev/sdb",
		Hidden:  true,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := volumeOn(args[0])
			if err != nil {
				return fmt.Errorf("%s does not start with the label of an stld volume: %w", args[0], err)
			}
			name := nameOfVolume(id, args[0])
			return say(cmd, "ID_FS_TYPE=stld\nID_FS_USAGE=other\nID_FS_UUID=%[1]s\nID_FS_UUID_ENC=%[1]s\nID_FS_LABEL=%[2]s\nID_FS_LABEL_ENC=%[2]s", id, name)
		},
	}
}

// volumeOn reads a device's first block, whoever holds the device.
func volumeOn(path string) (ondisk.ID, error) {
	f, err := os.Open(path)
	if err != nil {
		return ondisk.ID{}, err
	}
	block := make([]byte, zbd.BlockSize)
	_, err = f.ReadAt(block, 0)
	if err = errors.Join(err, f.Close()); err != nil {
		return ondisk.ID{}, err
	}
	return ondisk.VolumeOf(block)
}

// nameOfVolume finds the settings that name a volume, or else its device. It returns "" if there are none.
func nameOfVolume(id ondisk.ID, device string) string {
	for _, name := range configuredNames() {
		c, err := conf.Load(settingsPath(name))
		byPath := c.Device.Volume == "" && (probe.Same(c.Device.Path, device) || probe.Same(c.Cache.Device, device))
		if err == nil && validName.MatchString(name) && (c.Device.Volume == id.String() || byPath) {
			return name
		}
	}
	return ""
}
