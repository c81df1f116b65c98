package zbd

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// ErrGone is wrapped by the errors of a block device that has left the bus. It
// stays gone: if the drive returns, the kernel makes a new device for it.
var ErrGone = errors.New("has left the bus")

// Present returns an error that wraps ErrGone if d is a block device that has
// gone. It sends no command, and does not wait for those in flight. A Disk that
// wraps another passes the question on with a method Present() error.
func Present(d Disk) error {
	if p, ok := d.(interface{ Present() error }); ok {
		return p.Present()
	}
	return nil
}

// Present looks for the two marks of a removal: the kernel takes the device out
// of sysfs, and sets its size to 0. Either may come first, or alone.
func (d *disk) Present() error {
	if d.sysfsDir == "" {
		return nil
	}
	_, statErr := os.Stat(d.sysfsDir)
	size, seekErr := d.file.Seek(0, io.SeekEnd)
	if errors.Is(statErr, fs.ErrNotExist) || seekErr == nil && size == 0 {
		return fmt.Errorf("%s %w: the kernel has removed the device", d.file.Name(), ErrGone)
	}
	return nil
}

// explainGone replaces the error of a device that has gone. For its size of 0,
// the kernel answers a write with ENOSPC and a read with the end of the file.
func (d *disk) explainGone(err error) error {
	if err == nil {
		return nil
	}
	if gone := d.Present(); gone != nil {
		return gone
	}
	return err
}
