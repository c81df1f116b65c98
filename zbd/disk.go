package zbd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// bounceBytes is how much of an unaligned buffer is moved at a time.
const bounceBytes = 1 << 20

var bounceBuffers = sync.Pool{New: func() any { return (*[bounceBytes]byte)(Buffer(bounceBytes)) }}

// disk is a Disk in a plain file or on a block device.
type disk struct {
	file      *os.File
	sizeBytes int64
	// sysfsDir is set for a block device, which is open with O_DIRECT and needs aligned memory.
	sysfsDir string
}

func newDisk(f *os.File, sysfsDir string) (*disk, error) {
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	return &disk{file: f, sizeBytes: size - size%BlockSize, sysfsDir: sysfsDir}, nil
}

func (d *disk) Size() int64  { return d.sizeBytes }
func (d *disk) Close() error { return d.file.Close() }

// Flush asks first, since the kernel sends nothing to a drive that has no write cache.
func (d *disk) Flush() error {
	if err := d.Present(); err != nil {
		return err
	}
	return d.explainGone(flush(d.file))
}

func (d *disk) ReadAt(p []byte, offset int64) (int, error) {
	return d.transfer(p, offset, (*os.File).ReadAt, false)
}

func (d *disk) WriteAt(p []byte, offset int64) (int, error) {
	return d.transfer(p, offset, (*os.File).WriteAt, true)
}

func (d *disk) transfer(p []byte, offset int64, move func(*os.File, []byte, int64) (int, error), write bool) (int, error) {
	if err := checkRange(offset, len(p), d.sizeBytes); err != nil {
		return 0, err
	}
	if d.sysfsDir == "" || uintptr(unsafe.Pointer(unsafe.SliceData(p)))%BlockSize == 0 {
		n, err := move(d.file, p, offset)
		return n, d.explainGone(err)
	}
	bounce := bounceBuffers.Get().(*[bounceBytes]byte)
	defer bounceBuffers.Put(bounce)
	for done := 0; done < len(p); done += bounceBytes {
		part := bounce[:min(len(p)-done, bounceBytes)]
		if write {
			copy(part, p[done:])
		}
		if _, err := move(d.file, part, offset+int64(done)); err != nil {
			return done, d.explainGone(err)
		}
		if !write {
			copy(p[done:], part)
		}
	}
	return len(p), nil
}

// flush makes a file durable. On a block device the kernel sends a cache flush
// for every call, whether or not it has dirty pages.
func flush(f *os.File) error {
	if err := uninterrupted(func() error { return unix.Fdatasync(int(f.Fd())) }); err != nil {
		return fmt.Errorf("flush %s: %w", f.Name(), err)
	}
	return nil
}

// uninterrupted repeats a system call that a signal cut short.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
