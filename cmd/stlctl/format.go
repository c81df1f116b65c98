package main

import (
	"github.com/spf13/cobra"

	"stld/internal/probe"
	"stld/recovery"
	"stld/zbd"
)

func formatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "format [NAME]",
		Short: "Make an empty volume on the disk that the settings name",
		Long: `Make an empty volume on the disk, and the cache device, that the settings name.
A device that holds a volume, a file system or written zones is refused without --force.`,
		Example: `  stlctl format archive
  stlctl format --config disk.toml --force`,
	}
	t := targetOf(cmd)
	force := cmd.Flags().Bool("force", false, "destroy what the devices hold")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		return offline(cmd.Context(), c, false, func(d recovery.Disks) error {
			if err := probe.CheckModel(d); err != nil {
				return err
			}
			if err := rehearsePin(c, t.path()); err != nil {
				return err
			}
			if err := formatDisks(cmd, d, *force); err != nil {
				return err
			}
			return adoptVolume(c, t.path(), d)
		})
	}
	return cmd
}

func formatDisks(cmd *cobra.Command, d recovery.Disks, force bool) error {
	layout, err := recovery.Format(d, force)
	if err != nil {
		return err
	}
	slots := layout.DeviceSlots
	if slots == 0 {
		slots = layout.ConventionalSlots
	}
	return say(cmd, "Formatted %s: a volume of %s, with %s of cache", d.ZonedName,
		humanBytes(int64(layout.Bands)*int64(layout.BandBlocks)*zbd.BlockSize), humanBytes(int64(slots)*zbd.BlockSize))
}
