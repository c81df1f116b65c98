package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"stld/internal/cli"
	"stld/internal/version"
)

func manCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "man DIR",
		Short:   "Write the man pages of stlctl and stld",
		Example: "  stlctl man /usr/local/share/man/man8",
		Hidden:  true,
		Args:    cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for _, program := range []*cobra.Command{rootCommand(), cli.DaemonCommand(nil)} {
				program.Version, program.DisableAutoGenTag = version.String(), true
				program.InitDefaultVersionFlag()
				escapeMarkdown(program)
				header := &doc.GenManHeader{Section: "8", Source: "stld " + version.String(), Manual: "System Administration"}
				if err := doc.GenManTree(program, header, args[0]); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

// escapeMarkdown keeps help texts as they are: the generator takes them for Markdown,
// in which an indent of two spaces is none.
func escapeMarkdown(cmd *cobra.Command) {
	cmd.Long = strings.ReplaceAll(cmd.Long, "\n  ", "\n      ")
	for _, child := range cmd.Commands() {
		escapeMarkdown(child)
	}
}
