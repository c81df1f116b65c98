package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"stld/internal/ondisk"
	"stld/internal/probe"
	"stld/internal/units"
	"stld/recovery"
	"stld/zbd"
)

func formatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "format [NAME]",
		Short: "Make an empty volume on the disk that the settings name",
		Long: `Make an empty volume on the disk, and the cache device, that the settings name.
A device that holds a volume, a file system or written zones is refused without --force.
The new volume does not inherit --spare or --no-checksums from the old.

` + spareHelp,
		Example: `  stlctl format archive
  stlctl format --config disk.toml --force
  stlctl format mirror --spare 10%`,
	}
	t := targetOf(cmd)
	var options ondisk.FormatOptions
	cmd.Flags().BoolVar(&options.Force, "force", false, "destroy what the devices hold")
	defineLayoutFlags(cmd, &options.Spare, &options.NoChecksums)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		return offline(cmd.Context(), c, false, func(d recovery.Disks) error {
			if err := probe.CheckModel(d); err != nil {
				return err
			}
			if err := checkNewCache(c, options.Force); err != nil {
				return err
			}
			if err := rehearsePin(c, t.path()); err != nil {
				return err
			}
			if err := formatDisks(cmd, d, options); err != nil {
				return err
			}
			settleNewCache(cmd, c)
			return adoptVolume(c, t.path(), d)
		})
	}
	return cmd
}

const spareHelp = `Speed depends on free space, as on an SSD. For a user that writes everything and
never trims, such as RAID, keep some back with --spare.`

// maxSpare is a guard against a slip: more would not make a volume faster.
const maxSpare = 0.5

// spareFlag is a share that is at most maxSpare.
type spareFlag struct{ *units.Share }

func (f spareFlag) Set(text string) error {
	if err := f.Share.Set(text); err != nil {
		return err
	}
	if *f.Share > maxSpare {
		return fmt.Errorf("%v is more than half of the volume. Try 10%%", *f.Share)
	}
	return nil
}

func defineLayoutFlags(cmd *cobra.Command, spare *float64, noChecksums *bool) {
	cmd.Flags().Var(spareFlag{(*units.Share)(spare)}, "spare", "make the volume smaller by this `SHARE`, as room for cleaning")
	cmd.Flags().BoolVar(noChecksums, "no-checksums", false, "store no checksum with each block, so that damage goes unnoticed")
}

func volumeBytes(layout ondisk.Layout) int64 {
	return int64(layout.Bands) * int64(layout.BandBlocks) * zbd.BlockSize
}

func formatDisks(cmd *cobra.Command, d recovery.Disks, options ondisk.FormatOptions) error {
	plain := options
	plain.NoChecksums = true
	unchecked, destroys, err := ondisk.Plan(ondisk.Disks(d), plain)
	if err != nil {
		return err
	}
	for _, what := range destroys {
		cmd.PrintErrf("stlctl: %s, which is erased\n", what)
	}
	layout, err := ondisk.Format(ondisk.Disks(d), options)
	if err != nil {
		return err
	}
	slots := layout.OverflowSlot
	if layout.DeviceSlots > 0 && !layout.OnCache {
		slots = layout.DeviceSlots
	}
	text := fmt.Sprintf("Formatted %s: a volume of %s, with %s of cache", d.ZonedName, humanBytes(volumeBytes(layout)), humanBytes(int64(slots)*zbd.BlockSize))
	if cost := volumeBytes(unchecked) - volumeBytes(layout); cost > 0 {
		text += fmt.Sprintf("\nChecksums take %s of the volume; --no-checksums would keep that", humanBytes(cost))
	}
	if options.Spare > 0 {
		text += fmt.Sprintf("\nIt keeps %v spare", units.Share(options.Spare))
	}
	if options.NoChecksums {
		text += "\nIt has no checksums, so damage goes unnoticed"
	}
	return say(cmd, "%s", text)
}
