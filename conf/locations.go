package conf

import (
	"cmp"
	"os"
	"path/filepath"
	"strconv"
)

// RuntimeRoot is the folder that holds the default runtime folder of each of
// this user's daemons, under the volume's name. STLD_RUNTIME_ROOT overrides it.
func RuntimeRoot() string { return cmp.Or(below("STLD_RUNTIME_ROOT", ""), runtimeRoot(os.Geteuid())) }

func runtimeRoot(uid int) string {
	if uid == 0 {
		return "/run/stld"
	}
	return cmp.Or(below("XDG_RUNTIME_DIR", "stld"), temporaryRoot("stld-", uid))
}

func stateRoot(uid int) string {
	if uid == 0 {
		return "/var/lib/stld"
	}
	// A temporary folder will do at worst: the disk can rebuild what it holds.
	return cmp.Or(below("XDG_STATE_HOME", "stld"), below("HOME", ".local/state/stld"), temporaryRoot("stld-state-", uid))
}

// below joins path to the folder that an environment variable names. It
// returns "" unless that is absolute, as the XDG specification asks.
func below(variable, path string) string {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return filepath.Join(dir, path)
	}
	return ""
}

func temporaryRoot(prefix string, uid int) string {
	return filepath.Join(os.TempDir(), prefix+strconv.Itoa(uid))
}

// fillLocations gives each folder and socket that is not set its default.
func (c *Config) fillLocations() {
	s := &c.Server
	c.Metadata.Dir = cmp.Or(c.Metadata.Dir, filepath.Join(stateRoot(os.Geteuid()), c.Name))
	s.RuntimeDir = cmp.Or(s.RuntimeDir, filepath.Join(RuntimeRoot(), c.Name))
	s.Socket = cmp.Or(s.Socket, filepath.Join(s.RuntimeDir, "nbd.sock"))
	s.ControlSocket = cmp.Or(s.ControlSocket, filepath.Join(s.RuntimeDir, "control.sock"))
}
