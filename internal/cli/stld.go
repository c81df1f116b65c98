package cli

import (
	"fmt"

	"github.com/spf13/cobra"
)

// DaemonFlags is the command line of stld.
type DaemonFlags struct {
	Config                               string
	Demo, ReadOnly, Salvage, CheckConfig bool
}

// DaemonCommand describes stld. It is here so that stlctl can write the man
// pages of both programs, and the daemon need not carry the means.
func DaemonCommand(run func(*cobra.Command, DaemonFlags) error) *cobra.Command {
	var f DaemonFlags
	cmd := &cobra.Command{
		Use:   "stld",
		Short: "Serve a zoned disk as an ordinary block device",
		Long: `stld serves a host-managed SMR disk or a ZNS drive as an ordinary block device:
over NBD on a Unix socket and, if the settings say so, as /dev/stld/NAME.
One daemon serves one disk. stlctl prepares disks and talks to daemons.

On SIGTERM or SIGINT it answers what is in flight, makes it durable and exits.
A block device that is in use then waits for the next stld to take it over.

Exit codes:

    0  stopped cleanly
    1  could not serve, or could not make everything durable
    2  a mistake in the command line or the settings`,
		Example: `  stld --demo
  stld --config /etc/stld/archive.toml
  stld --config /etc/stld/archive.toml --check-config`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("%q is not a flag. Name a volume's settings with --config FILE", args[0])
			}
			return nil
		},
		CompletionOptions: cobra.CompletionOptions{HiddenDefaultCmd: true},
		RunE:              func(cmd *cobra.Command, _ []string) error { return run(cmd, f) },
	}
	flags := cmd.Flags()
	flags.StringVarP(&f.Config, "config", "c", "", "read the settings from `FILE`")
	flags.BoolVar(&f.Demo, "demo", false, "serve a temporary emulated disk; needs no root and no settings")
	flags.BoolVar(&f.ReadOnly, "read-only", false, "serve the volume without writing to the disk")
	flags.BoolVar(&f.Salvage, "salvage", false, "serve a damaged volume read-only; blocks in doubt give EIO")
	flags.BoolVar(&f.CheckConfig, "check-config", false, "check the settings and exit")
	cobra.CheckErr(cmd.MarkFlagFilename("config", "toml"))
	return cmd
}
