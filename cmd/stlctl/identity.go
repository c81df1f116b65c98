package main

import (
	"fmt"

	"stld/conf"
	"stld/internal/disks"
	"stld/recovery"
)

// blankIdentity stands in the settings for a volume that is yet to be made.
var blankIdentity = recovery.ID{}.String()

// rehearsePin refuses a format after which device.volume could not be brought up to date.
func rehearsePin(c conf.Config, path string) error {
	if c.Device.Volume == "" {
		return nil
	}
	d, err := draftVolume(path, blankIdentity)
	if err != nil {
		return fmt.Errorf("the settings name a volume, and could not be given the new one: %w. Take device.volume out of %s first", err, path)
	}
	d.discard()
	return nil
}

// adoptVolume makes the volume that was just formatted the one that this name has.
func adoptVolume(c conf.Config, path string, d recovery.Disks) error {
	id, err := recovery.Identify(d)
	if err != nil {
		return err
	}
	pinned := c.Device.Volume != ""
	if pinned {
		if err := setVolume(path, id.String()); err != nil {
			return fmt.Errorf(`the disk was formatted, but the settings were not changed: %w. Put volume = "%s" under [device] in %s`, err, id, path)
		}
	}
	// A record that cannot be written matters only if an older one would refuse the volume.
	if err := disks.RememberVolume(c, id.String()); err != nil && !pinned && disks.CheckVolume(c, d) != nil {
		return fmt.Errorf(`the disk was formatted, but %s still tells of the old volume: %w. Put volume = "%s" under [device] in %s`, c.Metadata.Dir, err, id, path)
	}
	return nil
}
