// Package discovery lets stlctl find the daemons that are running. A control socket
// is either in its default place, or has a link to it under the runtime root.
package discovery

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"stld/conf"
)

const (
	// systemRoot is root's runtime root, whose daemons the members of a group may use.
	systemRoot = "/run/stld"

	pointers    = ".sockets/*"
	usualPlaces = "*/control.sock"
)

// Listening reports whether a process listens on a socket. In doubt it says yes.
func Listening(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, time.Second)
	if err == nil {
		_ = conn.Close() // nothing was written
	}
	return !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ENOTDIR)
}

// CheckOwner refuses a folder that another user could have planted. One that is missing passes.
func CheckOwner(dir string) error {
	var stat syscall.Stat_t
	if err := syscall.Lstat(dir, &stat); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot use %s: %w", dir, err)
	}
	switch {
	case int(stat.Uid) != os.Geteuid():
		return fmt.Errorf("%s belongs to user %d, not to this one", dir, stat.Uid)
	case stat.Mode&syscall.S_IFMT == syscall.S_IFDIR && stat.Mode&0o002 != 0:
		return fmt.Errorf("%s can be written by every user", dir)
	}
	return nil
}

// Announce makes a listening control socket known, until withdraw is called.
func Announce(socket string) (withdraw func(), err error) {
	root := conf.RuntimeRoot()
	if filepath.Dir(filepath.Dir(socket)) == root && filepath.Base(socket) == filepath.Base(usualPlaces) {
		return func() {}, nil
	}
	dir := filepath.Join(root, filepath.Dir(pointers))
	if err := os.MkdirAll(root, 0o755); err != nil {
		return nil, err
	}
	if err := CheckOwner(root); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for _, link := range glob(root, pointers) {
		if target, err := os.Readlink(link); err == nil && (target == socket || !Listening(target)) {
			_ = os.Remove(link) // a stale one harms nothing
		}
	}
	link := filepath.Join(dir, rand.Text())
	if err := os.Symlink(socket, link); err != nil {
		return nil, err
	}
	return func() { _ = os.Remove(link) }, nil
}

// Sockets returns the control sockets of this user's and the system's running daemons.
// STLD_RUNTIME_ROOT keeps a set of daemons apart from all others.
func Sockets() []string {
	var sockets []string
	roots := []string{conf.RuntimeRoot(), systemRoot}
	if os.Getenv("STLD_RUNTIME_ROOT") != "" {
		roots = roots[:1]
	}
	for _, root := range slices.Compact(roots) {
		if root != systemRoot && CheckOwner(root) != nil {
			continue
		}
		sockets = append(sockets, glob(root, usualPlaces)...)
		for _, link := range glob(root, pointers) {
			if target, err := os.Readlink(link); err == nil {
				sockets = append(sockets, target)
			}
		}
	}
	slices.Sort(sockets)
	return slices.DeleteFunc(slices.Compact(sockets), func(socket string) bool { return !Listening(socket) })
}

func glob(root, pattern string) []string {
	paths, _ := fs.Glob(os.DirFS(root), pattern) // only a bad pattern is an error
	for i, path := range paths {
		paths[i] = filepath.Join(root, path)
	}
	return paths
}
