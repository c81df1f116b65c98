package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/stl"
)

func cacheCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cache",
		Short: "Add or remove a volume's cache device",
		Example: `  stlctl cache add archive /dev/nvme0n1p4
  stlctl cache remove archive`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(cacheAddCommand(), cacheRemoveCommand())
	return cmd
}

func cacheAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add [NAME] [DEVICE]",
		Short: "Give a volume a cache device",
		Long: `Make an SSD, a partition or a file the cache device of a volume that has none, and
set cache.device in its settings. Without DEVICE, it is the one that they name.
The volume keeps its data, and from then on cannot be served without the device.
The daemon must be stopped.`,
		Example: `  stlctl cache add archive /dev/nvme0n1p4
  fallocate -l 1G cache.img && stlctl cache add --config disk.toml cache.img`,
	}
	t, device := targetOf(cmd), ""
	force := cmd.Flags().Bool("force", false, "destroy what the device holds, and take one that is in memory")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if t.config == "" && len(args) > 0 {
			if err := t.setName(args[0]); err != nil {
				return err
			}
			args = args[1:]
		}
		if len(args) > 0 {
			device = args[0]
		}
		return cobra.MaximumNArgs(1)(cmd, args)
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		named := c.Cache.Device
		if device != "" {
			c.Cache.Device = stablePath(cmd, device)
		} else if named == "" {
			return cli.Usage(fmt.Errorf("name the DEVICE, or set cache.device in %s", t.path()))
		}
		err = changeVolume(cmd.Context(), c, func(d recovery.Disks) error {
			if err := checkNewCache(c, *force); err != nil {
				return err
			}
			return recovery.AddCache(d, metadata.Folder{Dir: c.Metadata.Dir}, *force)
		})
		if err != nil {
			return err
		}
		settleNewCache(cmd, c)
		if c.Cache.Device != named {
			if err := setCacheDevice(t.path(), c.Cache.Device); err != nil {
				return fmt.Errorf("the cache device was added, but the settings were not changed: %w. Put device = %s under [cache] in %s",
					err, tomlString(c.Cache.Device), t.path())
			}
		}
		return say(cmd, "%s is now the cache device of %s, and %s says so", c.Cache.Device, c.Name, t.path())
	}
	return cmd
}

func cacheRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove [NAME]",
		Short: "Drain a volume's cache device, and part from it",
		Long: `Move all data from the cache device into the zones, part the volume from it, and
take cache.device and the read cache out of the settings. The daemon must be
stopped; stlctl flush beforehand does the long part while it still serves.
Ctrl-C is safe, and leaves the device in use.`,
		Example: "  stlctl cache remove archive",
	}
	t := targetOf(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		if err := changeVolume(cmd.Context(), c, func(d recovery.Disks) error { return removeCache(cmd, c, d) }); err != nil {
			return err
		}
		if err := setCacheDevice(t.path(), ""); err != nil {
			return fmt.Errorf("the cache device was removed, but the settings were not changed: %w. Take cache.device and read_cache.size out of %s", err, t.path())
		}
		return say(cmd, "%s no longer uses %s, and %s says so", c.Name, c.Cache.Device, t.path())
	}
	return cmd
}

func removeCache(cmd *cobra.Command, c conf.Config, d recovery.Disks) error {
	store := metadata.Folder{Dir: c.Metadata.Dir}
	state, err := ondisk.Recover(ondisk.Disks(d), store)
	if err == nil {
		err = state.CanRemoveCache()
	}
	if err != nil {
		return err
	}
	volume, err := stl.Open(d, stl.Options{Cache: c.Cache, Store: store, Manual: true})
	if err != nil {
		return err
	}
	bar := meterOf(cmd)
	err = volume.Drain(cmd.Context(), func(done, total int) { bar.set("Cleaning bands", done, total) })
	bar.clear()
	if err := errors.Join(err, volume.Close()); err != nil {
		return err
	}
	return recovery.RemoveCache(d, store)
}
