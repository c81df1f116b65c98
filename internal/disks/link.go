package disks

import (
	"os"
	"path/filepath"
)

// Link is the stable name of a volume's block device.
func Link(name string) string { return "/dev/stld/" + name }

// linkTarget is relative, as udev would make it.
func linkTarget(device string) string { return "../" + filepath.Base(device) }

// MakeLink points a volume's Link at a device, for hosts where udev does not.
func MakeLink(name, device string) error {
	path := Link(name)
	if target, _ := os.Readlink(path); target == linkTarget(device) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	temporary := Link("." + name + ".new")
	_ = os.Remove(temporary) // left by a crash, if it is there
	if err := os.Symlink(linkTarget(device), temporary); err != nil {
		return err
	}
	return os.Rename(temporary, path)
}

// RemoveLink removes a volume's Link, if it points at device.
func RemoveLink(name, device string) {
	if target, _ := os.Readlink(Link(name)); target == linkTarget(device) {
		_ = os.Remove(Link(name)) // udev may have been quicker
	}
}
