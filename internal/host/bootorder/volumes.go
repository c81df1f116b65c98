package bootorder

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"stld/conf"
	"stld/internal/host/fstab"
	"stld/internal/host/systemctl"
)

// file is a place that a daemon keeps open.
type file struct {
	volume, key, path string
	needed            bool // the volume cannot run without it
}

// filesOf lists the needed files first, so that it is never one of them that gives way to a mere help.
func filesOf(volumes []conf.Config) []file {
	var needed, helping []file
	for _, c := range volumes {
		needed = append(needed,
			file{volume: c.Name, key: "device.path", path: c.Device.Path, needed: true},
			file{volume: c.Name, key: "cache.device", path: c.Cache.Device, needed: true},
			file{volume: c.Name, key: "server.runtime_dir", path: c.Server.RuntimeDir, needed: true},
			file{volume: c.Name, key: "server.socket", path: c.Server.Socket, needed: true},
			file{volume: c.Name, key: "server.control_socket", path: c.Server.ControlSocket, needed: true})
		helping = append(helping,
			file{volume: c.Name, key: "metadata.dir", path: c.Metadata.Dir},
			file{volume: c.Name, key: "device.command_log", path: c.Device.CommandLog})
	}
	return append(needed, helping...)
}

// orderVolumes puts each volume's service after the mounts that hold its files.
// It returns the settings to add by unit, and warnings by volume.
//
// RequiresMountsFor= would not do. With it a failed mount stops the volume even if the file only
// helps, and a late mount makes a cycle, which systemd breaks by dropping any job in it.
func orderVolumes(h host) (settings, warnings sets) {
	g := graph{mounts: slices.Concat(h.mounts, h.mountUnits), awaits: sets{}}
	g.volumesOf = volumesByDevice(g.mounts, h.encrypted)
	settings, warnings = sets{}, sets{}
	for _, f := range filesOf(h.volumes) {
		mounts := g.mountsUnder(f.path, nil)
		if why := g.obstacle(f, mounts); why != "" {
			warnings.add(f.volume, fmt.Sprintf("Boot and shutdown do not keep %s in order with %s (%s), because %s. Move it to a plain local file system",
				f.volume, f.path, f.key, why))
			continue
		}
		service := systemctl.Service(f.volume)
		for _, line := range mounts {
			g.awaits.add(f.volume, g.volumesUnder(line)...)
			name := unit.UnitNamePathEscape(filepath.Clean(line.Target))
			settings.add(service, "After="+name+".mount")
			if f.needed {
				settings.add(service, "Wants="+name+".mount")
			} else if slices.Contains(line.Options, "x-systemd.automount") {
				settings.add(service, "After="+name+".automount")
			}
		}
	}
	return settings, warnings
}

// graph is what waits for what.
type graph struct {
	mounts    []fstab.Line
	volumesOf sets // by device
	awaits    sets // the volumes that a volume has been put after
}

// mountsUnder adds to found the mounts that a path needs, and those that they need in turn.
func (g graph) mountsUnder(path string, found []fstab.Line) []fstab.Line {
	if !filepath.IsAbs(path) {
		return found
	}
	path = g.followLinks(path)
	for _, line := range g.mounts {
		isSame := func(other fstab.Line) bool { return other.Target == line.Target }
		if !holds(line, path) || slices.ContainsFunc(found, isSame) {
			continue
		}
		found = append(found, line)
		_, others := awaited(line)
		for _, needed := range append(others, line.Source) { // a bind mount's or an image's source is a path too
			found = g.mountsUnder(needed, found)
		}
	}
	return found
}

// holds is false for the root file system, which is there from first to last.
func holds(line fstab.Line, path string) bool {
	return filepath.IsAbs(line.Target) && strings.HasPrefix(path+"/", filepath.Clean(line.Target)+"/")
}

// followLinks resolves the symbolic links that lie on the root file system. It looks into no
// other: at boot they are not there yet, and later one that hangs would hang systemd's reload.
func (g graph) followLinks(path string) string {
	const maxLinks = 40
	resolved, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		isMounted := slices.ContainsFunc(g.mounts, func(line fstab.Line) bool { return holds(line, next) })
		if isMounted || links == maxLinks {
			return filepath.Join(next, filepath.Join(rest...))
		}
		target, err := os.Readlink(next)
		if err != nil { // not a link
			resolved = next
			continue
		}
		links++
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return resolved
}

func (g graph) volumesUnder(line fstab.Line) []string {
	named, _ := awaited(line)
	return append(named, g.volumesOf[line.Source]...)
}

// obstacle says why a file's volume must not wait for these mounts, or returns "".
func (g graph) obstacle(f file, mounts []fstab.Line) string {
	for _, line := range mounts {
		_, others := awaited(line)
		units := slices.DeleteFunc(others, filepath.IsAbs)
		switch {
		case needsNetwork(line):
			return line.Target + " needs the network, which starts after volumes"
		case len(units) > 0:
			return fmt.Sprintf("%s waits for %s, which may start after volumes", line.Target, units[0])
		case g.leadsTo(g.volumesUnder(line), f.volume):
			return line.Target + " itself waits for the volume"
		case !f.needed && slices.ContainsFunc(line.Options, isEndlessWait):
			return line.Target + " may wait for its device for ever"
		}
	}
	return ""
}

// leadsTo tells whether one of the volumes is the target, or waits for it.
func (g graph) leadsTo(volumes []string, target string) bool {
	return slices.ContainsFunc(volumes, func(volume string) bool { return volume == target || g.leadsTo(g.awaits[volume], target) })
}

// networkTypes are the file systems that systemd mounts after the network even without _netdev.
var networkTypes = strings.Fields(`afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 ocfs2 orangefs pvfs2 smb3 smbfs sshfs`)

func needsNetwork(line fstab.Line) bool {
	return slices.Contains(line.Options, "_netdev") || slices.Contains(networkTypes, strings.TrimPrefix(line.Type, "fuse."))
}

func isEndlessWait(option string) bool {
	limit, ok := strings.CutPrefix(option, "x-systemd.device-timeout=")
	return ok && slices.Contains([]string{"0", "0s", "infinity"}, limit)
}
