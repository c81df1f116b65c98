package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"stld/internal/discovery"
	"stld/internal/disks"
	"stld/zbd"
)

const (
	// socketFolderMode lets a group reach the sockets. Each file in the folder guards itself.
	socketFolderMode = 0o755
	noGroup          = -1
)

func groupID(name string) (int, error) {
	if name == "" {
		return noGroup, nil
	}
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(id), nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, fmt.Errorf("cannot find the group %q. Make it with groupadd, or correct server.group", name)
	}
	return strconv.Atoi(group.Gid)
}

// listen opens the sockets. Clients that come during recovery wait in their backlogs.
func (d *daemon) listen(ctx context.Context) (err error) {
	d.undo = append(d.undo, func() error {
		for _, l := range []net.Listener{d.nbdSocket, d.controlSocket} {
			if l != nil {
				_ = l.Close() // its server has, if it ran
			}
		}
		return nil
	})
	s := d.conf.Server
	if d.nbdSocket, err = d.listenUnix(ctx, s.Socket, "server.socket"); err != nil {
		return err
	}
	d.controlSocket, err = d.listenUnix(ctx, s.ControlSocket, "server.control_socket")
	return err
}

func (d *daemon) listenUnix(ctx context.Context, path, key string) (net.Listener, error) {
	group, err := groupID(d.conf.Server.Group)
	if err != nil {
		return nil, err
	}
	if err := disks.Patiently(ctx, func() error { return removeStale(path, key) }); err != nil {
		return nil, err
	}
	var l net.Listener
	if err = d.folders.make(filepath.Dir(path), socketFolderMode); err == nil {
		l, err = (&net.ListenConfig{Control: ownerOnly}).Listen(ctx, "unix", path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the socket %s: %w. Set %s to a path that this user may write", path, err, key)
	}
	if group == noGroup {
		return l, nil
	}
	if err = os.Lchown(path, -1, group); err == nil {
		err = os.Chmod(path, 0o660)
	}
	if err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("cannot give the socket to group %s: %w. Run stld as a member of it, or correct server.group", d.conf.Server.Group, err)
	}
	return l, nil
}

// ownerOnly sets a socket's mode before it has a name: Linux gives the file that mode, less the umask.
func ownerOnly(_, _ string, socket syscall.RawConn) error {
	var err error
	controlErr := socket.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(controlErr, err)
}

func removeStale(path, key string) error {
	switch info, err := os.Lstat(path); {
	case err != nil:
		return nil // if it is not merely missing, listening says why
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket. Move it away, or set %s to another path", path, key)
	case discovery.Listening(path):
		return fmt.Errorf("the socket %s is %w by another process. Stop that one, or set %s to another path", path, zbd.ErrBusy, key)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("cannot replace a stale socket: %w. Remove it, or set %s to another path", err, key)
	}
	return nil
}
