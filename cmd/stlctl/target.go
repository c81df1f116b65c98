package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/discovery"
	"stld/internal/disks"
	"stld/recovery"
	"stld/stl/client"
	"stld/zbd"
)

// answerPatience is how long a daemon has to answer a question.
const answerPatience = 15 * time.Second

// These are variables for tests.
var (
	settingsDir    = "/etc/stld"
	controlSockets = discovery.Sockets
)

func settingsPath(name string) string { return filepath.Join(settingsDir, name+".toml") }

// target is the volume that a command is about: NAME, --config, or neither.
type target struct{ name, config string }

// targetOf gives a command the flag --config, and NAME as its only argument.
func targetOf(cmd *cobra.Command) *target {
	t := new(target)
	cmd.Flags().StringVarP(&t.config, "config", "c", "", "the volume's settings `FILE`, in place of NAME")
	cobra.CheckErr(cmd.MarkFlagFilename("config", "toml"))
	cmd.Args = cobra.MatchAll(cobra.MaximumNArgs(1), func(_ *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		return t.setName(args[0])
	})
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return configuredNames(), cobra.ShellCompDirectiveNoFileComp
	}
	return t
}

func (t *target) setName(name string) error {
	if t.config != "" {
		return errors.New("give either NAME or --config, not both")
	}
	if t.name = name; strings.Contains(name, "/") || strings.HasSuffix(name, ".toml") {
		return fmt.Errorf("%s is a path, not a volume's name. For a settings file, use --config FILE", name)
	}
	return nil
}

func configuredNames() []string {
	paths, _ := filepath.Glob(settingsPath("*")) // only a bad pattern is an error
	for i, path := range paths {
		paths[i] = strings.TrimSuffix(filepath.Base(path), ".toml")
	}
	return paths
}

// path is that of the settings, or "".
func (t *target) path() string {
	if t.name != "" {
		return settingsPath(t.name)
	}
	return t.config
}

func (t *target) startCommand() string {
	if t.name != "" {
		return "systemctl start " + cli.Quote("stld@"+t.name)
	}
	return "stld --config " + cli.Quote(t.config)
}

func (t *target) settings() (conf.Config, error) {
	if t.path() == "" {
		return conf.Config{}, cli.Usage(fmt.Errorf("name a volume: NAME for %s, or --config FILE", settingsPath("NAME")))
	}
	c, err := conf.Load(t.path())
	if t.name != "" && errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("there is no volume %s: %s does not exist. Make it with stlctl init, or use --config FILE", t.name, t.path())
	}
	return c, cli.Usage(err)
}

// running is a daemon, with its status or the reason that it gave none.
type running struct {
	*client.Control
	status client.Status
	err    error
}

func (r *running) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	if r.status, r.err = r.Status(ctx); errors.Is(r.err, context.DeadlineExceeded) {
		r.err = fmt.Errorf("%w. The daemon may still be recovering; see its log", r.err)
	}
}

// ask asks daemons for their status, all at once.
func ask(ctx context.Context, sockets []string) []running {
	daemons := make([]running, len(sockets))
	var asking sync.WaitGroup
	for i, socket := range sockets {
		daemons[i].Control = client.NewControl(socket)
		asking.Go(func() { daemons[i].refresh(ctx) })
	}
	asking.Wait()
	slices.SortStableFunc(daemons, func(a, b running) int { return cmp.Compare(a.status.Name, b.status.Name) })
	return slices.DeleteFunc(daemons, func(r running) bool { return errors.Is(r.err, client.ErrNoDaemon) })
}

// daemons returns the running daemons that the target means. At least one has answered.
func (t *target) daemons(ctx context.Context) ([]running, error) {
	var found []running
	mend := "Start one with `systemctl start stld@NAME`, `stld --config FILE` or `stld --demo`"
	c, err := t.settings()
	switch _, missing := os.Stat(t.path()); {
	case err == nil:
		found, mend = ask(ctx, []string{c.Server.ControlSocket}), "Start it with `"+t.startCommand()+"`"
	case t.config != "":
		return nil, err
	case t.name != "" && missing == nil:
		mend = err.Error()
	}
	if len(found) == 0 && t.config == "" {
		found = ask(ctx, controlSockets())
		if t.name != "" {
			if names := namesOf(found); names != "" && err != nil {
				mend = "These are running: " + names
			}
			found = slices.DeleteFunc(found, func(r running) bool { return r.status.Name != t.name })
		}
	}
	if slices.ContainsFunc(found, func(r running) bool { return r.err == nil }) {
		return found, nil
	} else if len(found) > 0 {
		return nil, found[0].err
	}
	which := cmp.Or(t.name, t.config)
	if which != "" {
		which = " for " + which
	}
	return nil, cli.Exit{Code: cli.ExitNoDaemon, Err: fmt.Errorf("%w%s. %s", client.ErrNoDaemon, which, mend)}
}

func namesOf(daemons []running) string {
	var names []string
	for _, r := range daemons {
		if r.err == nil {
			names = append(names, r.status.Name)
		}
	}
	return strings.Join(names, ", ")
}

// daemon returns the one daemon that the target means. Those of other users do not count.
func (t *target) daemon(ctx context.Context) (running, error) {
	found, err := t.daemons(ctx)
	if err != nil {
		return running{}, err
	}
	if found = slices.DeleteFunc(found, func(r running) bool { return errors.Is(r.err, fs.ErrPermission) }); len(found) > 1 {
		return running{}, cli.Usage(fmt.Errorf("%d daemons are running (%s). Choose one by its NAME, or with --config FILE", len(found), namesOf(found)))
	}
	return found[0], nil
}

// offline runs a job on a volume's devices, which no daemon may hold.
func offline(ctx context.Context, c conf.Config, readOnly bool, job func(recovery.Disks) error) error {
	if found := ask(ctx, []string{c.Server.ControlSocket}); len(found) > 0 && found[0].err == nil && found[0].status.Device == c.Device.Path {
		return fmt.Errorf("%s is %w: stld serves it as %s (process %d). Stop that daemon first", c.Device.Path, zbd.ErrBusy, c.Name, found[0].status.PID)
	}
	d, err := disks.Open(ctx, c, readOnly)
	if err != nil {
		return err
	}
	if !readOnly {
		err = refuseWaiting(c.Name)
	}
	if err == nil {
		err = job(d)
	}
	return errors.Join(err, disks.Close(d))
}

// changeVolume is offline for a job that writes to the volume, which must be this name's own.
func changeVolume(ctx context.Context, c conf.Config, job func(recovery.Disks) error) error {
	const readOnly = false
	return offline(ctx, c, readOnly, func(d recovery.Disks) error {
		if err := disks.CheckVolume(c, d); err != nil {
			return err
		}
		return job(d)
	})
}

// refuseWaiting keeps a volume from changing under a mount that waits for its daemon.
func refuseWaiting(volumeName string) error {
	waiting, err := disks.FindAttached(func(name, _ string) bool { return name == volumeName })
	if len(waiting) > 0 {
		return fmt.Errorf("%s still waits for the daemon of %s. Start it, unmount the device and stop it again; or give up on the device with stlctl detach %[2]s",
			waiting[0].Path(), volumeName)
	}
	return err
}
