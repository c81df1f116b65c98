package conf

import (
	"fmt"
	"path/filepath"
)

// maxSocketPathBytes is the size of sun_path on Linux, less the closing NUL.
const maxSocketPathBytes = 107

// A conflict is a mistake that no single value shows. It is reported at the
// first of its keys that the file sets.
type conflict struct {
	message string
	keys    []string
}

func conflictOf(message string, keys ...string) *conflict { return &conflict{message, keys} }

func (c *Config) check() *conflict {
	switch hswd, amph := c.Cache.HSWD, c.Cache.Amphisbaena; {
	case c.Device.Path == "":
		return conflictOf(`device.path is not set; put path = "/dev/disk/by-id/..." under [device]`, "device.path")
	case hswd.CleanTo >= hswd.CleanFrom:
		return conflictOf(fmt.Sprintf("cache.hswd.clean_to (%g) must be below clean_from (%g)", hswd.CleanTo, hswd.CleanFrom),
			"cache.hswd.clean_to", "cache.hswd.clean_from")
	case amph.HFBMin > amph.HFBMax:
		return conflictOf(fmt.Sprintf("cache.amphisbaena.hfb_min (%g) must not be above hfb_max (%g)", amph.HFBMin, amph.HFBMax),
			"cache.amphisbaena.hfb_min", "cache.amphisbaena.hfb_max")
	case c.ReadCache.SizeBytes > 0 && c.Cache.Device == "":
		return conflictOf("the read cache lives on the cache device; set cache.device, or set read_cache.size to 0", "read_cache.size")
	}
	return c.checkPaths()
}

func (c *Config) checkPaths() *conflict {
	owners := map[string]string{}
	for _, p := range []struct {
		key, path string
		socket    bool
	}{
		{"device.path", c.Device.Path, false},
		{"cache.device", c.Cache.Device, false},
		{"device.command_log", c.Device.CommandLog, false},
		{"metadata.dir", c.Metadata.Dir, false},
		{"server.socket", c.Server.Socket, true},
		{"server.control_socket", c.Server.ControlSocket, true},
	} {
		if p.path == "" {
			continue
		}
		if p.socket && len(p.path) > maxSocketPathBytes {
			return conflictOf(fmt.Sprintf("the socket path %s has %d bytes, and Linux allows %d; set %s to a shorter path, or leave it out and set server.runtime_dir to a short one",
				p.path, len(p.path), maxSocketPathBytes, p.key), p.key, "server.runtime_dir")
		}
		path := filepath.Clean(p.path)
		if owner, taken := owners[path]; taken {
			return conflictOf(fmt.Sprintf("%s and %s are both %s; give each its own path", owner, p.key, path), p.key, owner)
		}
		owners[path] = p.key
	}
	return nil
}
