package zbd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// ErrBusy is wrapped by the error for a device that is mounted, or that another process holds.
var ErrBusy = errors.New("in use")

// Open opens a zoned block device, or a file made by Emulate, for this caller alone.
func Open(path string, readOnly bool) (Device, error) {
	f, isBlock, err := openExclusive(path, readOnly)
	if err != nil {
		return nil, err
	}
	open := openEmulator
	if isBlock {
		open = openDrive
	}
	d, err := open(f, readOnly)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return d, nil
}

// OpenDisk opens a cache device for this caller alone: a block device that is
// not zoned, or an existing plain file.
func OpenDisk(path string, readOnly bool) (Disk, error) {
	f, isBlock, err := openExclusive(path, readOnly)
	if err != nil {
		return nil, err
	}
	open := openCacheFile
	if isBlock {
		open = openCacheDevice
	}
	d, err := open(f)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return d, nil
}

const cacheMend = "Name an ordinary disk, a partition or a plain file as the cache device"

func openCacheFile(f *os.File) (*disk, error) {
	_, err := readEmulation(f)
	switch {
	case errors.Is(err, errNotEmulated):
		return newDisk(f, "")
	case err == nil:
		return nil, fmt.Errorf("%s is an emulated zoned disk, and a cache takes writes anywhere. %s", f.Name(), cacheMend)
	}
	return nil, err
}

func openCacheDevice(f *os.File) (*disk, error) {
	q, err := queueOf(f)
	if err != nil {
		return nil, err
	}
	if q.model != modelNone {
		return nil, fmt.Errorf("%s is a zoned device (%s), and a cache takes writes anywhere. %s", f.Name(), q.model, cacheMend)
	}
	if q.logicalBlockBytes > BlockSize {
		return nil, fmt.Errorf("%s has blocks of %d bytes, and stld writes 4 KiB. Use a cache device with blocks of 512 bytes or 4 KiB",
			f.Name(), q.logicalBlockBytes)
	}
	return newDisk(f, q.dir)
}

// openExclusive opens a block device for direct I/O, or locks a plain file.
func openExclusive(path string, readOnly bool) (f *os.File, isBlock bool, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, false, explainOpen(path, err)
	}
	flags := os.O_RDWR
	if readOnly {
		flags = os.O_RDONLY
	}
	isBlock = info.Mode().Type() == fs.ModeDevice
	switch {
	case isBlock:
		flags |= unix.O_DIRECT | unix.O_EXCL
	case !info.Mode().IsRegular():
		return nil, false, fmt.Errorf("%s is neither a block device nor a plain file. Name a disk that `lsblk` lists, or a file", path)
	}
	if f, err = os.OpenFile(path, flags, 0); err != nil {
		return nil, false, explainOpen(path, err)
	}
	if !isBlock {
		if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
			return nil, false, errors.Join(explainOpen(path, err), f.Close())
		}
	}
	return f, isBlock, nil
}

func explainOpen(path string, err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return err
	}
	switch errno {
	case unix.EBUSY:
		return fmt.Errorf("%s is %w: it is mounted, or held by another stld, md or device-mapper. Unmount it or stop its holder; `lsblk %[1]s` and `fuser -v %[1]s` show which",
			path, ErrBusy)
	case unix.EWOULDBLOCK:
		return fmt.Errorf("%s is %w by another process, probably stld. Stop that process; `fuser -v %[1]s` shows it", path, ErrBusy)
	case unix.ENOENT, unix.ENXIO:
		return fmt.Errorf("cannot open %s: %w. Check the path; `lsblk -o NAME,SIZE,ZONED` lists the disks", path, errno)
	case unix.EACCES, unix.EPERM:
		return fmt.Errorf("cannot open %s: %w. Run as root, or as a user who may read and write it", path, errno)
	}
	return fmt.Errorf("cannot open %s: %w", path, errno)
}
