// Command stld serves a zoned disk as an ordinary block device.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/logging"
)

func main() {
	signal.Ignore(syscall.SIGPIPE) // the volume outlives the reader of the log
	cli.Main(cli.DaemonCommand(run))
}

func run(cmd *cobra.Command, f cli.DaemonFlags) error {
	switch {
	case f.Demo && f != cli.DaemonFlags{Demo: true}:
		return cli.Usage(errors.New("--demo makes its own disk and settings. Give it no other flag"))
	case f.Demo:
		return demo(cmd)
	case f.Config == "":
		return cli.Usage(errors.New("no settings are given. Use --config FILE, or try --demo; see `stld --help`"))
	}
	c, err := conf.Load(f.Config)
	switch {
	case err != nil:
		return cli.Usage(err)
	case f.CheckConfig:
		if err := daemon.Check(c); err != nil {
			return cli.Usage(err)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is valid\n", f.Config)
		return err
	}
	options := daemon.Options{ReadOnly: f.ReadOnly, Salvage: f.Salvage}
	if c.BlockDevice.Attach {
		options.NotFlusher = daemon.BecomeIOFlusher()
	}
	return serve(cmd.Context(), c, options)
}

func serve(ctx context.Context, c conf.Config, options daemon.Options) error {
	log := logging.New()
	options.Log, options.LogOutput, options.OwnsProcess = log.Logger, log.Output, true
	options.Exit = func(err error) {
		log.Failure(err)
		os.Exit(cli.ExitFailure)
	}
	if err := daemon.Run(ctx, c, options); err != nil {
		log.Failure(err)
		return cli.Exit{Code: cli.ExitFailure}
	}
	log.Flush()
	return nil
}
