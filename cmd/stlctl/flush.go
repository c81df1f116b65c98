package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/stl/client"
)

func flushCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "flush [NAME]",
		Short: "Make all writes durable, and empty the cache into the zones",
		Long: `Make every answered write durable, and then empty the cache into the zones, so
that the next burst of writes finds all of it free. I/O goes on meanwhile.
Emptying a large cache takes hours; Ctrl-C stops it and loses nothing.

A mounted file system holds writes of its own: run sync first.`,
		Example: `  stlctl flush
  stlctl flush archive --sync-only`,
	}
	t := targetOf(cmd)
	syncOnly := cmd.Flags().Bool("sync-only", false, "make writes durable, and leave the cache as it is")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
		d, err := t.daemon(ctx)
		if err != nil {
			return err
		}
		if *syncOnly {
			if err := d.Flush(ctx); err != nil {
				return err
			}
			return say(cmd, "All writes to %s are durable", d.status.Name)
		}
		var last client.Progress
		bar, start := meterOf(cmd), time.Now()
		err = d.Drain(ctx, func(p client.Progress) {
			last = p
			bar.set("Cleaning bands", p.BandsDone, p.BandsTotal)
		})
		bar.clear()
		if err != nil && ctx.Err() != nil {
			return cli.Exit{Code: cli.ExitInterrupted, Err: errors.New("interrupted. Nothing is lost; what was not cleaned stays in the cache")}
		} else if err != nil {
			return err
		}
		if last.Warning != "" {
			cmd.PrintErrln("stlctl: warning:", last.Warning)
		}
		return say(cmd, "All writes to %s are durable; cleaned %s in %s",
			d.status.Name, counted(last.BandsTotal, "band"), humanSeconds(time.Since(start).Seconds()))
	}
	return cmd
}
