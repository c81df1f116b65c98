package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/internal/disks"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
)

func repairCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair [NAME]",
		Short: "Make a damaged volume writable again, in place",
		Long: `Say what is damaged and what would be lost, ask, and then write the metadata anew.
The ranges that are lost or in doubt give EIO until they are written again, and
the rest of the volume is as it was. It also puts back a signature that was wiped
by mistake. The daemon must be stopped. A power cut during a repair does no harm.

If the journal's last records are gone, nothing tells which blocks they changed.
The repair is then refused, unless --keep-older accepts that any block may be older
than was flushed.`,
		Example: `  stlctl repair archive
  stlctl repair --config disk.toml --yes`,
	}
	t := targetOf(cmd)
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask")
	var options ondisk.RepairOptions
	cmd.Flags().BoolVar(&options.KeepOlder, "keep-older", false, "accept the volume as of its last whole record")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		options.Confirm = func(r ondisk.Report) error { return confirmRepair(cmd, c.Device.Path, r, *yes) }
		var report ondisk.Report
		const readOnly = false
		err = offline(cmd.Context(), c, readOnly, func(d recovery.Disks) (err error) {
			options.Accept = func(volume ondisk.ID) error { return disks.CheckIdentity(c, recovery.ID(volume)) }
			report, err = ondisk.Repair(ondisk.Disks(d), metadata.Folder{Dir: c.Metadata.Dir}, options)
			return err
		})
		switch {
		case err != nil:
			return err
		case report.Sound:
			return say(cmd, "%s is sound, and nothing was changed", c.Device.Path)
		case report.MayBeOlder:
			return say(cmd, "Repaired %s as of its last whole record. An unknown amount of flushed data is gone: check all that is stored on it", c.Device.Path)
		}
		return say(cmd, "Repaired %s; %s are lost. Check the file system on it before you mount it", c.Device.Path, humanBytes(report.InDoubtBytes))
	}
	return cmd
}

func confirmRepair(cmd *cobra.Command, device string, r ondisk.Report, yes bool) error {
	s := screenOf(cmd)
	s.linef("%s is %s", device, s.paint(red, "not sound"))
	for _, problem := range r.Problems {
		s.wrap("  problem: ", problem)
	}
	if r.MayBeOlder {
		s.linef("The repair gives up all that was written after record %d", r.LastRecord)
	}
	if r.InDoubtBytes > 0 || !r.MayBeOlder {
		s.linef("The repair gives up %s", humanBytes(r.InDoubtBytes))
	}
	showRanges(s, "lost", r.InDoubt)
	if err := s.show(); err != nil || yes {
		return err
	}
	if in, isFile := cmd.InOrStdin().(*os.File); !isFile || !cli.IsTerminal(in) {
		return errors.New("nothing was changed. Run it on a terminal to be asked, or give --yes")
	}
	return askToGoOn(cmd)
}
