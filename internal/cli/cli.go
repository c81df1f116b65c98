// Package cli is what the two programs share: their exit codes and manners.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"stld/internal/version"
)

// The exit codes other than 0.
const (
	ExitFailure     = 1
	ExitUsage       = 2 // in the command line or the settings
	ExitNoDaemon    = 3
	ExitUnsound     = 4
	ExitInterrupted = 130
)

// Exit is an error with an exit code. If Err is nil, all has been said already.
type Exit struct {
	Code int
	Err  error
}

func (e Exit) Error() string { return fmt.Sprint(e.Err) }

func (e Exit) Unwrap() error { return e.Err }

// Usage marks an error, unless it is nil, as a mistake in the command line or the settings.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return Exit{ExitUsage, err}
}

// Main runs a program and exits. The first SIGINT, SIGTERM or SIGHUP ends the
// command's context, and a second ends the process.
func Main(root *cobra.Command) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, restore := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, restore)
	os.Exit(Run(ctx, root))
}

// Run runs a command line, prints its error, and returns the exit code.
func Run(ctx context.Context, root *cobra.Command) int {
	started := false
	root.Version, root.SilenceErrors, root.SilenceUsage = version.String(), true, true
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	exit, coded := errors.AsType[Exit](err)
	switch {
	case err == nil:
		return 0
	case coded:
	case !started:
		exit = Exit{ExitUsage, fmt.Errorf("%s\nSee `%s --help`", strings.TrimSpace(err.Error()), cmd.CommandPath())}
	case ctx.Err() != nil:
		exit = Exit{ExitInterrupted, errors.New("interrupted")}
	default:
		exit = Exit{ExitFailure, err}
	}
	if exit.Err != nil {
		root.PrintErrf("%s: %v\n", root.Name(), exit.Err)
	}
	return exit.Code
}

// IsTerminal reports whether output goes to a person.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Coloured reports whether output may have colour.
func Coloured(w io.Writer) bool {
	return IsTerminal(w) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

// URI is how NBD clients name the export on a socket.
func URI(socket string) string {
	return "nbd+unix:///?socket=" + strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(socket))
}

// Quote makes a word safe to paste into a shell.
func Quote(word string) string {
	if word != "" && !strings.ContainsAny(word, " \t\n\"'\\$`&|;<>()*?[]{}#~!") {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
