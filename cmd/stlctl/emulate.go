package main

import (
	"github.com/spf13/cobra"

	"stld/internal/units"
	"stld/zbd"
)

func emulateCommand() *cobra.Command {
	var e zbd.Emulation
	zoneSize, capacity := units.Size(256*units.MiB), units.Size(0)
	cmd := &cobra.Command{
		Use:   "emulate FILE",
		Short: "Make an emulated zoned disk in a file",
		Long: `Make an emulated zoned disk in a new sparse file, which takes space only as it
is written. It refuses all that a drive would refuse. Use FILE as device.path.`,
		Example: `  # A small SMR disk
  stlctl emulate disk.zoned --zone-size 32MiB --conventional 8 --sequential 128
  # A 15 TB one
  stlctl emulate big.zoned --conventional 524 --sequential 55356 --max-open 128
  # A ZNS drive, which needs a cache device
  stlctl emulate zns.zoned --zone-size 64MiB --zone-capacity 48MiB \
      --conventional 0 --sequential 64 --max-active 14`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			e.ZoneBytes, e.CapacityBytes = int64(zoneSize), int64(capacity)
			if err := zbd.Emulate(args[0], e); err != nil {
				return err
			}
			return say(cmd, "Made %s: %s, in %d conventional and %d sequential zones of %s",
				args[0], humanBytes(int64(e.Conventional+e.Sequential)*e.ZoneBytes), e.Conventional, e.Sequential, humanBytes(e.ZoneBytes))
		},
	}
	flags := cmd.Flags()
	flags.Var(&zoneSize, "zone-size", "the size of a zone")
	flags.Var(&capacity, "zone-capacity", "what a sequential zone holds, if less than its size")
	flags.IntVar(&e.Conventional, "conventional", 8, "the number of conventional zones")
	flags.IntVar(&e.Sequential, "sequential", 128, "the number of sequential zones")
	flags.IntVar(&e.MaxOpen, "max-open", 0, "how many zones may be open; 0 for no limit")
	flags.IntVar(&e.MaxActive, "max-active", 0, "how many zones may be part-written; 0 for no limit")
	return cmd
}
