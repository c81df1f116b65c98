package main

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"stld/internal/cli"
	"stld/internal/daemon/daemontest"
)

var must = daemontest.Must

// isolate hides the host's daemons and settings.
func isolate(t *testing.T) {
	daemontest.Isolate(t)
	usual := settingsDir
	settingsDir = daemontest.Dir(t) + "/etc"
	t.Cleanup(func() { settingsDir = usual })
}

type outcome struct {
	t              *testing.T
	args           []string
	code           int
	stdout, stderr string
}

func runWith(ctx context.Context, t *testing.T, input string, args ...string) outcome {
	var stdout, stderr bytes.Buffer
	root := rootCommand()
	root.SetArgs(args)
	root.SetIn(strings.NewReader(input))
	root.SetOut(&stdout)
	root.SetErr(&stderr)
	code := cli.Run(ctx, root)
	o := outcome{t, args, code, stdout.String(), stderr.String()}
	if strings.Contains(o.stdout+o.stderr, "\x1b") {
		t.Errorf("%v drew on a pipe: %q", args, o.stdout+o.stderr)
	}
	return o
}

func stlctl(t *testing.T, args ...string) outcome { return runWith(t.Context(), t, "", args...) }

// exits checks the code, and that some output matches each pattern.
func (o outcome) exits(code int, patterns ...string) outcome {
	o.t.Helper()
	if o.code != code {
		o.t.Fatalf("%v: exit %d, want %d:\n%s%s", o.args, o.code, code, o.stdout, o.stderr)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(o.stdout + o.stderr) {
			o.t.Errorf("%v: no %q in:\n%s%s", o.args, pattern, o.stdout, o.stderr)
		}
	}
	return o
}

func decode[T any](o outcome) (value T) {
	o.t.Helper()
	must(o.t, json.Unmarshal([]byte(o.stdout), &value))
	return value
}

func TestEveryCommandHasAnExampleAndAManPage(t *testing.T) {
	dir := t.TempDir()
	stlctl(t, "man", dir).exits(0)
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		if _, err := os.Stat(dir + "/" + strings.ReplaceAll(cmd.CommandPath(), " ", "-") + ".8"); err != nil && cmd.IsAvailableCommand() {
			t.Error(err)
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(rootCommand())
	visit(cli.DaemonCommand(nil))
}

func TestMistakesInTheCommandLine(t *testing.T) {
	isolate(t)
	for line, want := range map[string]string{
		"stauts":                      `(?s)Did you mean.*status`,
		"status --nonsense":           "stlctl status --help",
		"status a --config b.toml":    "not both",
		"status ./a.toml":             "--config FILE",
		"check":                       "name a volume",
		"check none":                  "no volume none.*stlctl init",
		"emulate x --zone-size large": "zone-size",
		"init /dev/null data":         "NAME comes first",
		"cache drop":                  "unknown command",
	} {
		stlctl(t, strings.Fields(line)...).exits(cli.ExitUsage, want)
	}
}
