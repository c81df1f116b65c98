package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/disks"
)

// checkNewCache refuses a cache device that a volume could not rely on. It changes nothing.
func checkNewCache(c conf.Config, force bool) error {
	if err := disks.CheckCacheSpace(c.Cache.Device); err != nil {
		return fmt.Errorf("%w. Make room, or use a smaller file", err)
	}
	if err := disks.CheckCacheLasts(c); err != nil && !force {
		return fmt.Errorf("%w. Name an SSD or a file on a disk; --force takes it all the same", err)
	}
	return nil
}

// settleNewCache reserves the space of a cache file that has just become the volume's, and warns of what is unsafe.
func settleNewCache(cmd *cobra.Command, c conf.Config) {
	if err := disks.CheckCacheLasts(c); err != nil {
		cmd.PrintErrf("stlctl: warning: %v\n", err)
	}
	if err := disks.ReserveCacheSpace(c.Cache.Device); err != nil {
		cmd.PrintErrf("stlctl: warning: %v. A partition, or a file on ext4 or XFS, is safer\n", err)
	}
}
