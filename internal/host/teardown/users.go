package teardown

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"stld/internal/disks"
)

// user is a process.
type user struct {
	pid     int
	command string
}

func (u user) String() string { return u.command + " (" + strconv.Itoa(u.pid) + ")" }

// findUsers returns the processes that are seen to use the volume: through a file, or through
// a mount in another namespace that this one no longer has. It reads only /proc and /sys,
// because a stat would wait for a file on a stalled file system.
func findUsers(device disks.Attached) []user {
	layers, _ := disks.Above(device.Name) // then only the device itself is looked for
	processes, _ := procfs.AllProcs()
	mountedHere := disks.MountedBy(os.Getpid(), device.Name)
	isUsed := usedPaths(device.Path(), layers)
	var users []user
	for _, process := range processes {
		command, err := process.Comm()
		// A daemon of stld must outlive its own users, even if it keeps a file here.
		if err != nil || process.PID == 1 || process.PID == os.Getpid() || command == "stld" {
			continue
		}
		if slices.ContainsFunc(openPaths(process), isUsed) || !mountedHere && disks.MountedBy(process.PID, device.Name) {
			users = append(users, user{process.PID, command})
		}
	}
	return users
}

// usedPaths returns a test for the paths that keep a device or its layers busy.
func usedPaths(node string, layers []disks.Layer) func(path string) bool {
	nodes := []string{node}
	var folders []string
	for _, layer := range layers {
		if layer.Kind == disks.Mount {
			folders = append(folders, layer.Path+"/")
		} else {
			nodes = append(nodes, layer.Node)
		}
	}
	return func(path string) bool {
		return slices.ContainsFunc(nodes, func(node string) bool { return path == node || strings.HasPrefix(path, node+"p") }) ||
			slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path+"/", folder) })
	}
}

// openPaths leaves out what cannot be read: the process may have ended.
func openPaths(process procfs.Proc) []string {
	paths, _ := process.FileDescriptorTargets()
	for _, link := range []string{"cwd", "root"} {
		if path, err := os.Readlink(fmt.Sprintf("/proc/%d/%s", process.PID, link)); err == nil {
			paths = append(paths, path)
		}
	}
	maps, _ := process.ProcMaps()
	for _, mapped := range maps {
		paths = append(paths, mapped.Pathname)
	}
	return paths
}
