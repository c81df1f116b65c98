package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/disks"
	"stld/internal/ondisk"
	"stld/internal/units"
	"stld/zbd"
)

const demoSettings = `device.path = "disk.zoned"
metadata.dir = "state"
server.runtime_dir = "."
`

const demoWelcome = `
An emulated SMR disk is being served at

    %s

Try these in another terminal:

    echo hello | %s write demo
    %[2]s status demo

Ctrl-C stops the demo and deletes its disk.

`

var demoDisk = zbd.Emulation{ZoneBytes: 32 * units.MiB, Conventional: 10, Sequential: 136}

func demo(cmd *cobra.Command) (err error) {
	dir, err := os.MkdirTemp("", "stld-demo-")
	if err != nil {
		return fmt.Errorf("cannot make the demo's folder: %w. Set TMPDIR to a folder that you may write", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	c, err := prepareDemo(cmd.Context(), dir)
	if err != nil {
		return fmt.Errorf("cannot make the demo's disk; another TMPDIR may help: %w", err)
	}
	return serve(cmd.Context(), c, daemon.Options{Ready: func() {
		_, _ = fmt.Fprintf(cmd.OutOrStdout(), demoWelcome, cli.URI(c.Server.Socket), stlctl()) // it is served all the same
	}})
}

func prepareDemo(ctx context.Context, dir string) (conf.Config, error) {
	path := filepath.Join(dir, "demo.toml")
	if err := os.WriteFile(path, []byte(demoSettings), 0o600); err != nil {
		return conf.Config{}, err
	}
	c, err := conf.Load(path)
	if err != nil {
		return c, err
	}
	if err := zbd.Emulate(c.Device.Path, demoDisk); err != nil {
		return c, err
	}
	d, err := disks.Open(ctx, c, false)
	if err != nil {
		return c, err
	}
	_, err = ondisk.Format(ondisk.Disks(d), ondisk.FormatOptions{})
	return c, errors.Join(err, disks.Close(d))
}

// stlctl is the way to run the client that matches how this program was run.
func stlctl() string {
	self, _ := os.Executable() // without it, the last guess stands
	if strings.Contains(self, "go-build") {
		return "go run ./cmd/stlctl"
	}
	sibling := filepath.Join(filepath.Dir(self), "stlctl")
	if inPath, _ := exec.LookPath("stlctl"); inPath != sibling {
		if _, err := os.Stat(sibling); err == nil {
			return cli.Quote(sibling)
		}
	}
	return "stlctl"
}
