package main

import (
	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/stl/client"
)

// shownRanges is how many ranges in doubt are listed without --json.
const shownRanges = 10

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [NAME]",
		Short: "Verify a volume's metadata, and change nothing",
		Long: `Hold the superblocks, journal, snapshots, checkpoint and write pointers against
each other, and list the ranges that are lost or in doubt. It changes nothing,
and does not read the data itself: stlctl scrub does. The daemon must be stopped.

The exit code is 0 only if the volume is sound, and 4 if it is not.`,
		Example: `  stlctl check archive
  stlctl check --config disk.toml --json`,
	}
	t := targetOf(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print the report as JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := t.settings()
		if err != nil {
			return err
		}
		var report ondisk.Report
		err = offline(cmd.Context(), c, true, func(d recovery.Disks) (err error) {
			bar, done := meterOf(cmd), 0
			defer bar.clear()
			report, err = ondisk.Check(ondisk.Disks(d), metadata.Folder{Dir: c.Metadata.Dir, ReadOnly: true}, func(step string) {
				bar.set("Checking "+step, done, ondisk.CheckSteps)
				done++
			})
			return err
		})
		if err == nil && *asJSON {
			err = showJSON(cmd, report)
		} else if err == nil {
			err = showReport(screenOf(cmd), t, c.Device.Path, report)
		}
		if err == nil && !report.Sound {
			return cli.Exit{Code: cli.ExitUnsound}
		}
		return err
	}
	return cmd
}

func showReport(s *screen, t *target, device string, r ondisk.Report) error {
	if r.Sound {
		s.linef("%s is %s: %s, %s, journal at record %d", device, s.paint(green, "sound"), humanBytes(r.SizeBytes), counted(r.Extents, "extent"), r.LastRecord)
	} else {
		s.linef("%s is %s", device, s.paint(red, "not sound"))
	}
	for _, problem := range r.Problems {
		s.wrap("  problem: ", problem)
	}
	for _, note := range r.Notes {
		s.wrap("  note: ", note)
	}
	showRanges(s, "in doubt", r.InDoubt)
	switch settings := cli.Quote(t.path()); {
	case r.MayBeOlder:
		s.linef("To read it out as it is: stld --config %s --salvage", settings)
		s.linef("To accept older data and go on: stlctl repair --config %s --keep-older", settings)
	case r.Refused:
		s.linef("To read out the rest: stld --config %s --salvage", settings)
		s.linef("To give those up and go on: stlctl repair --config %s", settings)
	case r.InDoubtBytes > 0 && !r.Sound:
		s.linef("Start the volume and write those ranges again, or accept their loss: stlctl repair --config %s", settings)
	}
	return s.show()
}

func showRanges[R ondisk.Range | client.Range](s *screen, label string, ranges []R) {
	for i := range ranges {
		r := ondisk.Range(ranges[i])
		if i == shownRanges {
			s.linef("  ...and more; --json lists them")
			break
		}
		s.linef("  %s: %d bytes at offset %d", label, r.LengthBytes, r.OffsetBytes)
	}
}
