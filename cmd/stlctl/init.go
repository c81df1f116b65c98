package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/disks"
	"stld/internal/ondisk"
	"stld/internal/probe"
	"stld/recovery"
)

// validName suits a file, a device node and a systemd unit without escapes.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$`)

const nextCommands = `
Next:

  systemctl enable --now stld@%[1]s
  mkfs.ext4 %[2]s
  echo '%[2]s /srv/%[1]s ext4 discard,nofail,X-mount.mkdir,x-systemd.after=stld@%[1]s.service 0 2' >>/etc/fstab && systemctl daemon-reload && mount /srv/%[1]s`

type initFlags struct {
	cacheDevice string
	yes         bool
	format      ondisk.FormatOptions
}

func initCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init NAME DEVICE",
		Short: "Set up a disk: write its settings, and format it",
		Long: `Set up a zoned disk as the volume NAME: write /etc/stld/NAME.toml with a path that
survives a reboot, format the disk, and print the commands that mount it.

On a terminal it asks first. A device that holds anything, and a NAME that is
taken, are refused without --force.

` + spareHelp,
		Example: `  stlctl init archive /dev/sdb
  stlctl init fast /dev/nvme1n2 --cache-device /dev/nvme0n1p4 --yes`,
		Args: cobra.MatchAll(cobra.ExactArgs(2), func(_ *cobra.Command, args []string) error {
			if !validName.MatchString(args[0]) {
				return fmt.Errorf("%q cannot name a volume. NAME comes first, and has up to 64 letters, digits, - and _", args[0])
			}
			return nil
		}),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0], args[1]) },
	}
	cmd.Flags().StringVar(&f.cacheDevice, "cache-device", "", "keep the cache on this SSD, partition or file; a ZNS drive needs one")
	cmd.Flags().BoolVarP(&f.yes, "yes", "y", false, "do not ask")
	cmd.Flags().BoolVar(&f.format.Force, "force", false, "destroy what the devices hold, and replace the settings")
	defineLayoutFlags(cmd, &f.format.Spare, &f.format.NoChecksums)
	return cmd
}

func (f *initFlags) run(cmd *cobra.Command, name, device string) error {
	path := settingsPath(name)
	if _, err := os.Lstat(path); err == nil && !f.format.Force {
		return fmt.Errorf("%s exists. Choose another NAME; --force replaces it", path)
	}
	c := conf.Default(name, stablePath(cmd, device))
	text := fmt.Sprintf("# Settings of the volume %s. stld.example.toml describes all that can be set.\n\n[device]\npath = %s\n", name, tomlString(c.Device.Path))
	c.Device.Volume = blankIdentity
	text += "volume = " + tomlString(c.Device.Volume) + "\n"
	if f.cacheDevice != "" {
		c.Cache.Device = stablePath(cmd, f.cacheDevice)
		text += "\n[cache]\ndevice = " + tomlString(c.Cache.Device) + "\n"
	}
	text += "\n[block_device]\nattach = true\n"
	if found := ask(cmd.Context(), []string{c.Server.ControlSocket}); len(found) > 0 {
		return fmt.Errorf("a daemon named %s is running. Stop it, or choose another NAME", name)
	}

	err := offline(cmd.Context(), c, false, func(d recovery.Disks) error {
		if err := probe.CheckModel(d); err != nil {
			return err
		}
		if err := checkNewCache(c, f.format.Force); err != nil {
			return err
		}
		_, destroys, err := ondisk.Plan(ondisk.Disks(d), f.format)
		if err != nil && d.Cache == nil && strings.Contains(err.Error(), "cache device") {
			return fmt.Errorf("%s has too few conventional zones for a cache. Name an SSD or a file with --cache-device", d.ZonedName)
		} else if err != nil {
			return err
		}
		if err := f.confirm(cmd, d, destroys); err != nil {
			return err
		}
		// The settings are written first, so that a disk is not formatted for nothing.
		draft, _, err := draftSettings(path, text)
		if err != nil {
			return err
		}
		defer draft.discard()
		if err := formatDisks(cmd, d, f.format); err != nil {
			return err
		}
		if err := draft.install(); err != nil {
			return err
		}
		settleNewCache(cmd, c)
		return adoptVolume(c, path, d)
	})
	if err != nil {
		return err
	}
	return say(cmd, "Wrote %s\n%s", path, fmt.Sprintf(nextCommands, name, disks.Link(name)))
}

func stablePath(cmd *cobra.Command, device string) string {
	path, stable := probe.StablePath(device)
	if _, err := os.Stat(path); err == nil && !stable {
		cmd.PrintErrf("stlctl: warning: %s has no name under /dev/disk, and may have another after a reboot\n", path)
	}
	return path
}

func (f *initFlags) confirm(cmd *cobra.Command, d recovery.Disks, destroys []string) error {
	if in, isFile := cmd.InOrStdin().(*os.File); f.yes || !isFile || !cli.IsTerminal(in) {
		return nil
	}
	what := fmt.Sprintf("%s (%s)", d.ZonedName, humanBytes(d.Zoned.Size()))
	if d.Cache != nil {
		what += fmt.Sprintf(" and %s (%s)", d.CacheName, humanBytes(d.Cache.Size()))
	}
	for _, held := range destroys {
		cmd.PrintErrf("%s.\n", held)
	}
	cmd.PrintErrf("This erases %s.\n", what)
	return askToGoOn(cmd)
}

// askToGoOn returns an error unless the answer is yes.
func askToGoOn(cmd *cobra.Command) error {
	cmd.PrintErr("Go on? [y/N] ")
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n') // no answer is a no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-cmd.Context().Done():
		return cmd.Context().Err()
	case answer := <-answers:
		if answer != "y" && answer != "yes" {
			return errors.New("nothing was changed")
		}
		return nil
	}
}
