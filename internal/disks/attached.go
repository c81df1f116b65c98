package disks

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"stld/internal/host/attach"
)

const identifierPrefix = "stld:"

// sysfs is a variable for tests.
var sysfs = "/sys"

// Identifier marks a volume's NBD device. The kernel shows it in /sys/block/nbdX/backend, where udev reads it.
func Identifier(name, volume string) string { return identifierPrefix + name + ":" + volume }

// Attached is a connected block device of stld, whose daemon may be running or not.
type Attached struct {
	*attach.Device
	Name, Volume string
	ReadOnly     bool
}

// identity reads the identifier of the block device with a folder in sysfs.
func identity(dir string) (name, volume string, ok bool) {
	rest, ok := strings.CutPrefix(attribute(dir, "backend"), identifierPrefix)
	colon := strings.LastIndexByte(rest, ':')
	if !ok || colon < 0 {
		return "", "", false
	}
	return rest[:colon], rest[colon+1:], true
}

// attribute is "" if it cannot be read.
func attribute(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSuffix(string(text), "\n")
}

func list(pattern ...string) []string {
	paths, _ := filepath.Glob(filepath.Join(pattern...)) // only a bad pattern is an error
	return paths
}

// FindAttached returns the connected devices that wanted picks.
func FindAttached(wanted func(name, volume string) bool) ([]Attached, error) {
	var found []Attached
	for _, dir := range list(sysfs, "block/nbd*") {
		name, volume, ok := identity(dir)
		if !ok || !wanted(name, volume) {
			continue
		}
		device, err := attach.Find(Identifier(name, volume))
		if err != nil && !errors.Is(err, attach.ErrNotFound) {
			return nil, err
		}
		// A device that is disconnected and still mounted keeps its identifier.
		if err == nil && filepath.Base(device.Path()) == filepath.Base(dir) {
			found = append(found, Attached{device, name, volume, attribute(dir, "ro") == "1"})
		}
	}
	return found, nil
}

// FindNamed returns the connected devices of the volume with a name.
func FindNamed(name string) ([]Attached, error) {
	return FindAttached(func(found, _ string) bool { return found == name })
}
