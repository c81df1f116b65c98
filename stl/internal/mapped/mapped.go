// Package mapped gives aligned memory outside the Go heap, which an idle volume can give back.
package mapped

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Memory returns n zero bytes, which take no room until they are used.
func Memory(n int) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("mapping %d bytes of buffers: %w", n, err)
	}
	return mem, nil
}

// Huge is Memory for a buffer that is used from end to end.
func Huge(n int) ([]byte, error) {
	mem, err := Memory(n)
	if err == nil && n >= 16<<20 {
		_ = unix.Madvise(mem, unix.MADV_HUGEPAGE) // only saves page faults
	}
	return mem, err
}

// File returns the first n bytes of a file, which it makes or lengthens.
func File(path string, n int) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	// Taking the space now keeps a full file system from being a SIGBUS later.
	var mem []byte
	if err = unix.Fallocate(int(f.Fd()), 0, 0, int64(n)); err == nil {
		mem, err = unix.Mmap(int(f.Fd()), 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	return mem, errors.Join(err, f.Close())
}

// Unmap gives back what Memory or File returned. Nil is no error.
func Unmap(mem []byte) error {
	if mem == nil {
		return nil
	}
	return unix.Munmap(mem)
}

// Discard lets the kernel take back memory whose contents no longer matter.
func Discard(mem []byte) {
	_ = unix.Madvise(mem, unix.MADV_DONTNEED) // only a saving
}
