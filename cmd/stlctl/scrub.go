package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/stl/client"
)

// scrubPoll is how often a running scrub is asked how far it is.
const scrubPoll = 200 * time.Millisecond

type scrubFlags struct{ json, addChecksums, background, cancel, list bool }

func scrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub [NAME]",
		Short: "Verify all data and metadata while the volume is in use",
		Long: `Read the metadata and all live data, in the disk's order, and verify their
checksums. Damaged metadata is written anew, and blocks that are hard to read are
moved. Damaged blocks are lost: they give EIO until they are written again or trimmed.

The scrub gives way to clients, and goes on after a restart of the daemon.
Ctrl-C pauses it, and the next stlctl scrub goes on from there.

The exit code is 4 if it found damage, or if any block is still lost.`,
		Example: `  stlctl scrub archive
  stlctl scrub archive --list --json
  stlctl scrub archive --add-checksums --background`,
	}
	t := targetOf(cmd)
	var f scrubFlags
	cmd.Flags().BoolVar(&f.json, "json", false, "print the report as JSON")
	cmd.Flags().BoolVar(&f.addChecksums, "add-checksums", false, "also rewrite the data that has no checksums, as after a migration")
	cmd.Flags().BoolVar(&f.background, "background", false, "start it, and do not wait")
	cmd.Flags().BoolVar(&f.cancel, "cancel", false, "give up the scrub that is running or paused")
	cmd.Flags().BoolVar(&f.list, "list", false, "read nothing, and list the ranges that are known to be lost")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if f.cancel && f.list || (f.cancel || f.list) && (f.addChecksums || f.background) {
			return cli.Usage(errors.New("--cancel and --list start no scrub. Give each with no other flag but --json"))
		}
		d, err := t.daemon(cmd.Context())
		if err != nil {
			return err
		}
		report, err := f.act(cmd, d)
		if err != nil {
			return err
		}
		return f.show(cmd, d.status, report)
	}
	return cmd
}

func (f scrubFlags) act(cmd *cobra.Command, d running) (client.ScrubReport, error) {
	ctx, action := cmd.Context(), client.ScrubStart
	switch {
	case f.list:
		return d.ScrubReport(ctx)
	case f.cancel:
		return d.Scrub(ctx, client.ScrubCancel)
	case f.addChecksums:
		action = client.ScrubAddChecksums
	}
	report, err := d.Scrub(ctx, action)
	if err != nil || f.background {
		return report, err
	}
	return awaitScrub(cmd, d)
}

func awaitScrub(cmd *cobra.Command, d running) (client.ScrubReport, error) {
	ctx, bar, ended := cmd.Context(), meterOf(cmd), d.status.Scrub.EndedUnix
	defer bar.clear()
	for pause := scrubPoll / 16; ; pause = min(2*pause, scrubPoll) {
		d.refresh(ctx)
		switch s := d.status; {
		case ctx.Err() != nil:
			return client.ScrubReport{}, pauseScrub(d)
		case d.err != nil:
			err := fmt.Errorf("%w. The scrub goes on when the daemon is back; stlctl scrub then waits for it again", d.err)
			return client.ScrubReport{}, cli.Exit{Code: cli.ExitNoDaemon, Err: err}
		case s.Health == client.Failed:
			return client.ScrubReport{}, errors.New("the volume has turned read-only, and the scrub cannot go on. See stlctl status")
		case s.Scrub.State == client.ScrubPaused || s.Scrub.State == client.ScrubIdle && s.Scrub.EndedUnix == ended && time.Since(time.Unix(ended, 0)) > 2*time.Second:
			return client.ScrubReport{}, errors.New("someone else has paused or cancelled the scrub. stlctl scrub --list shows what it had found")
		case s.Scrub.State == client.ScrubIdle:
			return d.ScrubReport(ctx)
		}
		bar.set("Scrubbing, MiB", int((d.status.LiveBytes-d.status.Scrub.LeftBytes)>>20), int(d.status.LiveBytes>>20))
		select {
		case <-ctx.Done():
		case <-time.After(pause):
		}
	}
}

func pauseScrub(d running) error {
	ctx, cancel := context.WithTimeout(context.Background(), answerPatience)
	defer cancel()
	if _, err := d.Scrub(ctx, client.ScrubPause); err != nil {
		return cli.Exit{Code: cli.ExitInterrupted, Err: fmt.Errorf("interrupted, and the scrub could not be paused: %w", err)}
	}
	return cli.Exit{Code: cli.ExitInterrupted, Err: errors.New("interrupted. The scrub is paused, and the next one goes on from there")}
}

func (f scrubFlags) show(cmd *cobra.Command, before client.Status, r client.ScrubReport) (err error) {
	waited := !f.list && !f.cancel && !f.background
	damaged := (waited || f.list) && len(r.Lost) > 0 || waited && r.DamagedBytes > 0
	if f.json {
		err = showJSON(cmd, r)
	} else {
		err = f.describe(screenOf(cmd), before, r)
	}
	if err == nil && damaged {
		return cli.Exit{Code: cli.ExitUnsound}
	}
	return err
}

func (f scrubFlags) describe(s *screen, before client.Status, r client.ScrubReport) error {
	switch name := before.Name; {
	case f.cancel && before.Scrub.State == client.ScrubIdle:
		s.linef("No scrub of %s is under way", name)
		return s.show()
	case f.cancel:
		s.linef("Cancelled the scrub of %s", name)
		return s.show()
	case f.background:
		s.linef("Scrubbing %s; stlctl status shows how far it is", name)
		return s.show()
	case f.list:
		s.linef("%s of %s are lost", humanBytes(r.LostBytes), name)
	case r.DamagedBytes == 0 && len(r.Lost) == 0 && r.UncheckedBytes > 0:
		s.linef("Scrubbed %s of %s: %s", humanBytes(r.LiveBytes), name, s.paint(yellow, "no damage found"))
	case r.DamagedBytes == 0 && len(r.Lost) == 0:
		s.linef("Scrubbed %s of %s: %s", humanBytes(r.LiveBytes), name, s.paint(green, "no damage"))
	default:
		s.linef("Scrubbed %s of %s: %s; %s are lost in all", humanBytes(r.LiveBytes), name, s.paint(red, humanBytes(r.DamagedBytes)+" newly damaged"), humanBytes(r.LostBytes))
	}
	showRanges(s, "lost", r.Lost)
	if r.UncheckedBytes > 0 && !f.list {
		s.linef("%s of it has no checksums, and could only be read. %s", humanBytes(r.UncheckedBytes), howToGainChecksums(before, r))
	}
	return s.show()
}

func howToGainChecksums(st client.Status, r client.ScrubReport) string {
	switch {
	case !st.Checksums:
		return "The volume is formatted without them"
	case st.Policy != "auto" && r.UncheckedBytes <= st.CacheDirtyBytes:
		return "The cache has none under the policy " + st.Policy + "; stlctl flush empties it"
	}
	return "See --add-checksums"
}
