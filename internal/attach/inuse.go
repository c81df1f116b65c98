package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// claimPatience bounds InUse when an open of the device waits for a server.
const claimPatience = 2 * time.Second

// InUse tells whether the device or one of its partitions is mounted in any
// namespace, is held by md, device-mapper or swap, or is open in a process that
// the caller may inspect. It needs no server, and says true when it cannot tell.
func (d *Device) InUse() (bool, error) {
	if d.isOpen() {
		return true, nil
	}
	// A claimed device refuses at once. On any other, open may read the partition table.
	claimed := make(chan error, 1)
	go func() {
		f, err := os.OpenFile(d.Path(), os.O_RDONLY|unix.O_EXCL, 0)
		if err == nil {
			err = f.Close()
		}
		claimed <- err
	}()
	select {
	case <-time.After(claimPatience):
		return true, nil
	case err := <-claimed:
		if err != nil && !errors.Is(err, unix.EBUSY) {
			return true, fmt.Errorf("cannot tell whether %s is in use: %w", d.Path(), err)
		}
		return err != nil, nil
	}
}

// isOpen looks for the device among the files of all processes. It reads only the
// links, because a stat would wait for a file on a stalled file system.
func (d *Device) isOpen() bool {
	links, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is sound, and processes may vanish
	for _, link := range links {
		if target, err := os.Readlink(link); err == nil && (target == d.Path() || strings.HasPrefix(target, d.Path()+"p")) {
			return true
		}
	}
	return false
}
