package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"stld/conf"
	"stld/internal/discovery"
	"stld/internal/disks"
	"stld/zbd"
)

// Check refuses settings that cannot work on this host. It opens no device and changes nothing.
func Check(c conf.Config) error {
	if _, err := groupID(c.Server.Group); err != nil {
		return err
	}
	for _, p := range []struct {
		key, path string
		used      bool
	}{
		{"metadata.dir", c.Metadata.Dir, true},
		{"server.runtime_dir", c.Server.RuntimeDir, usesRuntimeDir(c)},
		{"cache.device", c.Cache.Device, c.Cache.Device != ""},
		{"device.command_log", c.Device.CommandLog, c.Device.CommandLog != ""},
	} {
		if !p.used {
			continue
		}
		if err := errors.Join(checkOffVolume(c.Name, p.key, p.path), checkFallback(p.key, p.path)); err != nil {
			return err
		}
	}
	if info, err := os.Stat(c.Metadata.Dir); errors.Is(err, unix.ENOTDIR) || err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a folder, and cannot be made one. Correct metadata.dir", c.Metadata.Dir)
	}
	return nil
}

// usesRuntimeDir is false for a daemon that keeps nothing there, and so may share its name with others.
func usesRuntimeDir(c conf.Config) bool {
	dir := filepath.Clean(c.Server.RuntimeDir)
	return c.BlockDevice.Attach || filepath.Dir(c.Server.Socket) == dir || filepath.Dir(c.Server.ControlSocket) == dir
}

func checkOffVolume(name, key, path string) error {
	if device := disks.VolumeUnder(path, name); device != "" {
		return fmt.Errorf("%s lies on the volume itself (%s), so stld would wait for its own writes. Set %s to a place on another disk", path, device, key)
	}
	return nil
}

// checkFallback guards the default folders in the temporary folder, whose names anyone can guess.
func checkFallback(key, path string) error {
	below, inTemporary := strings.CutPrefix(path, filepath.Clean(os.TempDir())+"/")
	first, _, _ := strings.Cut(below, "/")
	if !inTemporary || !strings.HasPrefix(first, "stld-") || !strings.HasSuffix(first, "-"+strconv.Itoa(os.Geteuid())) {
		return nil
	}
	if err := discovery.CheckOwner(filepath.Join(os.TempDir(), first)); err != nil {
		return fmt.Errorf("%w. Have it removed, or set %s to a folder of your own", err, key)
	}
	return nil
}

func (d *daemon) claimFolders(ctx context.Context) error {
	if dir := d.conf.Server.RuntimeDir; usesRuntimeDir(d.conf) {
		if err := d.folders.claim(ctx, dir, "server.runtime_dir", "runtime.lock", socketFolderMode); err != nil {
			return err
		}
		if err := checkFallback("server.runtime_dir", dir); err != nil { // someone may have been quicker
			return err
		}
	}
	if _, err := os.Stat(d.conf.Metadata.Dir); d.ReadOnly && err != nil {
		return nil
	}
	err := d.folders.claim(ctx, d.conf.Metadata.Dir, "metadata.dir", "metadata.lock", 0o700)
	if errors.Is(err, zbd.ErrBusy) || errors.Is(err, context.Canceled) {
		return err
	}
	return nil // the disk describes itself, and failing checkpoints are reported
}

// folders are those that a daemon has made or locked.
type folders struct {
	made  []string
	locks []*os.File
}

// make creates a folder and its parents, whatever the umask.
func (f *folders) make(dir string, mode fs.FileMode) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	}
	if parent := filepath.Dir(dir); parent != dir {
		if err := f.make(parent, socketFolderMode); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, mode); err != nil {
		if info, statErr := os.Stat(dir); statErr == nil && info.IsDir() {
			return nil
		}
		return err
	}
	f.made = append(f.made, dir)
	return os.Chmod(dir, mode)
}

// removeNew removes the folders that were made and are still empty. The runtime
// root stays, since other daemons may be about to use it.
func (f *folders) removeNew() {
	for _, dir := range slices.Backward(f.made) {
		if dir != conf.RuntimeRoot() {
			_ = unix.Rmdir(dir)
		}
	}
}

// claim makes a folder and locks a file in it. Badger's worker locks the folder itself.
func (f *folders) claim(ctx context.Context, dir, key, lockName string, mode fs.FileMode) error {
	err := f.make(filepath.Clean(dir), mode)
	if err == nil {
		err = disks.Patiently(ctx, func() error { return f.lock(filepath.Join(dir, lockName)) })
	}
	switch {
	case errors.Is(err, zbd.ErrBusy):
		return fmt.Errorf("%s is %w by another stld. Stop that one, or give each its own %s", dir, err, key)
	case err != nil:
		return fmt.Errorf("cannot use the folder %s: %w. Set %s to one that this user may write", dir, err, key)
	}
	return nil
}

func (f *folders) lock(path string) error {
	file, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) || err == nil && !stillNamed(file) {
		err = zbd.ErrBusy
	}
	if err != nil {
		_ = file.Close()
		return err
	}
	f.locks = append(f.locks, file)
	return nil
}

// stillNamed is false for a file that has been removed or replaced since it was opened.
func stillNamed(file *os.File) bool {
	open, openErr := file.Stat()
	named, namedErr := os.Lstat(file.Name())
	return openErr == nil && namedErr == nil && os.SameFile(open, named)
}

func (f *folders) unlock() (err error) {
	for _, file := range f.locks {
		if stillNamed(file) {
			_ = os.Remove(file.Name()) // one that stays is used again
		}
		err = errors.Join(err, file.Close())
	}
	return err
}
