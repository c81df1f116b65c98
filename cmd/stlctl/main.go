// Command stlctl prepares zoned disks for stld, and talks to its daemons.
package main

import (
	"github.com/spf13/cobra"

	"stld/internal/cli"
)

func main() { cli.Main(rootCommand()) }

// describeBuiltIns gives examples to the commands that cobra adds.
func describeBuiltIns(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  stlctl help init"
		case "completion":
			cmd.Example = "  source <(stlctl completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = "  stlctl completion " + shell.Name() + " > stlctl." + shell.Name()
			}
		}
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "stlctl",
		Short: "Prepare zoned disks for stld, and talk to its daemons",
		Long: `stlctl prepares zoned disks for stld, and talks to its daemons.

A volume is named by NAME, whose settings are /etc/stld/NAME.toml, or by
--config FILE. With one daemon running, the commands that talk to it need neither.
Daemons and stlctl with the same STLD_RUNTIME_ROOT, a folder, see only each other.

Exit codes:

    0    success
    1    failure
    2    a mistake in the command line or the settings
    3    the daemon is not running
    4    check found the volume unsound, or scrub found damage
    130  interrupted`,
		Example: `  stlctl probe
  stlctl init archive /dev/sdb
  stlctl status`,
	}
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Preparing a disk:", []*cobra.Command{probeCommand(), initCommand(), formatCommand(), emulateCommand()}},
		{"With a running daemon:", []*cobra.Command{statusCommand(), zonesCommand(), flushCommand(), scrubCommand(), readCommand(), writeCommand()}},
		{"With the daemon stopped:", []*cobra.Command{checkCommand(), repairCommand(), cacheCommand(), detachCommand()}},
		{"Planning:", []*cobra.Command{replayCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	root.AddCommand(manCommand(), identifyCommand(), unitCommand())
	describeBuiltIns(root)
	return root
}
