package bootorder

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"stld/internal/disks"
	"stld/internal/host/fstab"
	"stld/internal/host/systemctl"
)

var arrayPath = regexp.MustCompile(`^/dev/(md[0-9]+)(p[0-9]+)?$`)

// orderMounts makes the lines that lie on volumes wait for them. It returns the settings to add, by unit.
//
// Left alone, systemd gives a device 90 s from the start of the boot, however long a
// recovery takes. And it mounts and unmounts a nofail line with no regard for services.
func orderMounts(mounts, encrypted []fstab.Line) sets {
	volumesOf := volumesByDevice(mounts, encrypted)
	settings := sets{}
	for device, volumes := range volumesOf {
		for _, volume := range volumes {
			// The time limit of a job begins only when those before it have ended.
			started := "stld-started@" + volume + ".service"
			settings.add(unit.UnitNamePathEscape(device)+".device", "Wants="+started, "After="+started)
			if array := arrayPath.FindStringSubmatch(device); array != nil {
				// Or mdadm would start the array without a member that comes 30 s after another.
				settings.add("mdadm-last-resort@"+array[1]+".service", "After="+started)
			}
		}
	}
	for _, line := range mounts {
		if len(volumesOf[line.Source]) == 0 || !filepath.IsAbs(line.Target) {
			continue
		}
		mount := unit.UnitNamePathEscape(filepath.Clean(line.Target)) + ".mount"
		for _, volume := range volumesOf[line.Source] {
			settings.add(mount, "After="+systemctl.Service(volume))
		}
		switch _, others := awaited(line); {
		case len(others) > 0: // they may come after the target, which would make a cycle
		case slices.Contains(line.Options, "_netdev"):
			settings.add(mount, "Before=remote-fs.target")
		default:
			settings.add(mount, "Before=local-fs.target")
		}
	}
	return settings
}

// volumesByDevice tells which volumes lie under the devices that the tables name.
func volumesByDevice(mounts, encrypted []fstab.Line) sets {
	volumesOf := sets{}
	for _, line := range slices.Concat(mounts, encrypted) {
		if !strings.HasPrefix(line.Source, "/dev/") {
			continue
		}
		volumes, _ := awaited(line)
		if volume, ok := strings.CutPrefix(line.Source, disks.Link("")); ok {
			volumes = append(volumes, volume)
		}
		volumesOf.add(line.Source, volumes...)
	}
	for _, line := range encrypted {
		volumesOf.add(line.Target, volumesOf[line.Source]...)
		volumesOf.add(line.Source, volumesOf[line.Target]...)
	}
	return volumesOf
}

// awaited returns the volumes, and the other units, that a line's options put before it.
func awaited(line fstab.Line) (volumes, others []string) {
	for _, option := range line.Options {
		key, name, _ := strings.Cut(option, "=")
		if key != "x-systemd.after" && key != "x-systemd.requires" && key != "x-systemd.requires-mounts-for" {
			continue
		}
		if volume, ok := systemctl.VolumeOf(name); ok {
			volumes = append(volumes, volume)
		} else {
			others = append(others, name)
		}
	}
	return volumes, others
}
