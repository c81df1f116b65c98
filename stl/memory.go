package stl

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// mapMemory returns aligned memory outside the Go heap, which an idle volume can give back.
func mapMemory(n int) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("mapping %d bytes of buffers: %w", n, err)
	}
	if n >= 8<<20 {
		_ = unix.Madvise(mem, unix.MADV_HUGEPAGE) // only saves page faults
	}
	return mem, nil
}

func unmap(mem []byte) error {
	if mem == nil {
		return nil
	}
	return unix.Munmap(mem)
}

// discard lets the kernel take back memory whose contents no longer matter.
func discard(mem []byte) {
	_ = unix.Madvise(mem, unix.MADV_DONTNEED) // only a saving
}
