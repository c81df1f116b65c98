package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/disks"
	"stld/internal/host/bootorder"
	"stld/internal/host/presence"
	"stld/internal/host/systemctl"
	"stld/internal/host/teardown"
)

// These begin a line that the journal is to take for an error, or a warning.
const (
	journalError   = "<3>"
	journalWarning = "<4>"
)

// generatedDir is where systemd has stld-generator write.
const generatedDir = "/run/systemd/generator"

// unitCommand holds the steps of the package's systemd units. They change with the units.
func unitCommand() *cobra.Command {
	group := &cobra.Command{Use: "unit", Short: "Steps of the systemd units", Example: "  stlctl unit await archive", Hidden: true}
	add := func(use, short string, run func(cmd *cobra.Command, argument string) error) {
		group.AddCommand(&cobra.Command{
			Use: use, Short: short, Example: "  stlctl unit " + use, Hidden: true, Args: cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error { return run(cmd, args[0]) },
		})
	}
	add("generate DIR", "Order volumes and mounts", func(_ *cobra.Command, dir string) error { return bootorder.Generate("/etc", dir) })
	add("await NAME", "Wait for a volume's last try to start", func(cmd *cobra.Command, name string) error { return systemctl.AwaitStart(cmd.Context(), name) })
	add("starting NAME", "Bring a volume's place among the mounts up to date", refreshOrder)
	add("stopping NAME", "Free the block device of a volume that is to stop", freeDevice)
	add("exited NAME", "Fail requests that have waited too long for a daemon", failOverdue)
	add("last UNIT", "Wait for the other jobs of a shutdown", func(cmd *cobra.Command, self string) error {
		return systemctl.AwaitOthers(cmd.Context(), self)
	})
	return group
}

// refreshOrder has the generator run again if the settings have changed, as by stlctl cache add.
// Otherwise the next shutdown would follow the old order.
func refreshOrder(cmd *cobra.Command, name string) error {
	review, err := bootorder.ReviewVolume("/etc", generatedDir, name)
	for _, warning := range review.Warnings {
		cmd.PrintErrln(journalWarning + warning)
	}
	if !review.Stale {
		return err
	}
	_, reloadErr := systemctl.Run(cmd.Context(), "daemon-reload")
	return errors.Join(err, reloadErr)
}

// freeDevice does nothing in a restart, nor for a daemon that has ended by itself.
func freeDevice(cmd *cobra.Command, name string) error {
	jobs, err := systemctl.ListJobs(cmd.Context())
	if err != nil || !slices.Contains(jobs.Stopping, name) || os.Getenv("MAINPID") == "" {
		return err
	}
	found, err := disks.FindNamed(name)
	if err != nil || len(found) == 0 {
		return err
	}
	work := teardown.Teardown{Device: found[0], Jobs: jobs, Logf: func(format string, args ...any) { cmd.PrintErrf(format+"\n", args...) }}
	failure := work.Run(cmd.Context())
	if failure == nil {
		return nil
	}
	cmd.PrintErrln(journalError + failure.Error())
	if users := work.Users(); users != "" {
		cmd.PrintErrln(journalError + "It is used by " + users)
	}
	if !work.Jobs.Shutdown {
		// A unit cannot refuse to stop. But a start replaces the stop's job, which makes it a restart.
		_, err = systemctl.Run(cmd.Context(), "start", "--no-block", systemctl.Service(name))
		if err == nil {
			cmd.PrintErrf(journalError+"The stop is refused. End that use and stop again, or cut the users off with: stlctl detach --force %s\n", name)
			return nil
		}
	}
	return errors.Join(fmt.Errorf("%s stops although it is in use, and its users will get I/O errors", name), err)
}

// failOverdue ends the wait of the requests that a daemon took with it. The kernel's hold covers only later ones.
func failOverdue(cmd *cobra.Command, name string) error {
	c, err := conf.Load(settingsPath(name))
	if err != nil { // which may be why the starts fail
		c = conf.Default(name, "")
	}
	overdue, err := presence.In(c.Server.RuntimeDir).NoteExit()
	if err != nil || !overdue {
		return err
	}
	found, err := disks.FindNamed(name)
	if err != nil || len(found) == 0 {
		return err
	}
	waiting, err := found[0].Unanswered()
	if err != nil || waiting == 0 {
		return err
	}
	cmd.PrintErrf(journalError+"%d requests have waited for longer than block_device.hold, and stld does not start. They are failed.\n", waiting)
	return disconnect(cmd, found)
}
