package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/probe"
)

func probeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "probe [DEVICE...]",
		Short: "List the zoned disks, and what stld can do with each",
		Long: `List this host's zoned disks, or the devices and emulated disks given, with their
geometry and state. It changes nothing.

    usable      blank, and ready for stlctl init
    occupied    holds something else, which init --force would destroy
    formatted   holds a volume
    served      a daemon serves it
    in use      mounted, or held by another program
    unsuitable  stld cannot use it, for the reason shown
    unknown     only root may look`,
		Example: `  stlctl probe
  stlctl probe /dev/sdb --json`,
	}
	all := cmd.Flags().BoolP("all", "a", false, "list the disks that are not zoned too")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		if len(paths) == 0 {
			paths = probe.List(*all)
		}
		found := probeAll(cmd.Context(), paths)
		if err := cmd.Context().Err(); err != nil {
			return err
		} else if *asJSON {
			return showJSON(cmd, found)
		}
		return showDisks(screenOf(cmd), found)
	}
	return cmd
}

func probeAll(ctx context.Context, paths []string) []probe.Disk {
	daemons := ask(ctx, controlSockets())
	var configured []conf.Config
	for _, name := range configuredNames() {
		if c, err := conf.Load(settingsPath(name)); err == nil {
			configured = append(configured, c)
		}
	}
	found := make([]probe.Disk, len(paths))
	for i, path := range paths {
		d := &found[i]
		*d = probe.Describe(path)
		for _, c := range configured {
			if probe.Same(c.Device.Path, path) {
				d.Name = c.Name
			}
		}
		for _, r := range daemons {
			if s := r.status; r.err == nil && probe.Same(s.Device, path) {
				d.State, d.Name, d.Zones, d.ZoneBytes = probe.Served, s.Name, s.Zones, s.ZoneBytes
				d.SizeBytes = cmp.Or(d.SizeBytes, int64(s.Zones)*s.ZoneBytes)
			}
		}
		if d.State != probe.Served && ctx.Err() == nil {
			d.Examine()
		}
	}
	return found
}

func showDisks(s *screen, found []probe.Disk) error {
	if len(found) == 0 {
		s.wrap("", "This host has no zoned disk. A drive-managed SMR disk hides its zones and does not need stld. "+
			"To try stld without one, run: stld --demo")
		return s.show()
	}
	rows := [][]string{{"DEVICE", "MODEL", "SIZE", "ZONES", "CONV", "OPEN", "STATE"}}
	for _, d := range found {
		size, zones, conventional, open, state := "-", "-", "-", "-", string(d.State)
		if d.SizeBytes > 0 {
			size = humanBytes(d.SizeBytes)
		}
		if d.Zones > 0 {
			zones = fmt.Sprintf("%d x %s", d.Zones, humanBytes(d.ZoneBytes))
		}
		if d.ConventionalZones != nil {
			conventional = strconv.Itoa(*d.ConventionalZones)
		}
		if limit := cmp.Or(d.MaxOpen, d.MaxActive); limit > 0 {
			open = strconv.Itoa(limit)
		}
		if d.Name != "" && (d.State == probe.Served || d.State == probe.Formatted) {
			state += " as " + d.Name
		}
		rows = append(rows, []string{d.Path, cmp.Or(d.Model, "-"), size, zones, conventional, open, state})
	}
	s.table(rows)
	for _, d := range found {
		if d.Reason != "" {
			s.linef("")
			s.wrap("", d.Reason)
		}
		if d.Warning != "" {
			s.linef("")
			s.wrap("! ", d.Warning)
		}
	}
	return s.show()
}
