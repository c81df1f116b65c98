package daemon

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"stld/conf"
	"stld/internal/units"
)

const (
	// The heap is mostly a map without pointers, so collecting it often costs little.
	gcPercent = 25
	// heapSpareBytes is for garbage, stacks, connections and the runtime itself.
	heapSpareBytes = 24 * units.MiB
	idleAfter      = 3 * time.Second
)

// limitMemory fits the collector to the settings and the disk, unless GOGC or GOMEMLIMIT say otherwise.
func limitMemory(c conf.Config, diskBytes int64) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		mapBytes, _ := c.Cache.MemoryLimit(diskBytes)
		debug.SetMemoryLimit(heapBytes(c, mapBytes))
	}
}

// heapBytes is what Go needs for a map of some size, and all else that it manages.
func heapBytes(c conf.Config, mapBytes int64) int64 {
	heap := mapBytes*9/8 + heapSpareBytes
	if c.ReadCache.SizeBytes > 0 {
		heap += c.ReadCache.RAMBytes
	}
	return heap
}

// releaseMemoryWhenIdle gives free memory back once in each quiet spell, until ctx ends.
func (a *activity) releaseMemoryWhenIdle(ctx context.Context) {
	released := false
	a.every(ctx, idleAfter, func(before, now sample) {
		idle := now.progress() == before.progress()
		if idle && !released {
			debug.FreeOSMemory()
		}
		released = idle
	})
}

// BecomeIOFlusher tells the kernel that write-back depends on this process, so that
// its allocations never wait for write-back. The mark belongs to a thread and is
// inherited, so the program is run again from a marked one: call this first of all.
func BecomeIOFlusher() error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	marked, err := unix.PrctlRetInt(unix.PR_GET_IO_FLUSHER, 0, 0, 0, 0)
	if err == nil && marked == 1 {
		return nil
	}
	if err := unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("PR_SET_IO_FLUSHER: %w", err)
	}
	self, err := os.Executable()
	if err == nil {
		err = syscall.Exec(self, os.Args, os.Environ())
	}
	return fmt.Errorf("running stld again as an I/O flusher: %w", err)
}
