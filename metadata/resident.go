package metadata

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxMappedBytes is for all files, the program's own too.
	maxMappedBytes = 32 << 20
	mappedInterval = 10 * time.Millisecond
)

// limitMappedTables keeps a worker's resident memory from growing with the
// database. Badger maps every table, and what it has read once would stay.
func limitMappedTables() {
	for range time.Tick(mappedInterval) {
		statm, err := os.ReadFile("/proc/self/statm")
		if err != nil {
			return
		}
		var size, resident, mapped int
		if _, err := fmt.Sscan(string(statm), &size, &resident, &mapped); err != nil {
			return
		}
		if mapped*os.Getpagesize() > maxMappedBytes {
			pageOutTables()
		}
	}
}

// pageOutTables is advice, and may fail. Unlike MADV_DONTNEED, it does no harm
// if Badger has unmapped a table meanwhile and something else has its address.
func pageOutTables() {
	maps, _ := os.ReadFile("/proc/self/maps")
	for line := range strings.Lines(string(maps)) {
		if !strings.HasSuffix(line, tableSuffix+"\n") {
			continue
		}
		var start, end uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &start, &end); err == nil {
			// A raw call keeps its thread, and does not queue for another after each table.
			_, _, _ = unix.RawSyscall(unix.SYS_MADVISE, start, end-start, unix.MADV_PAGEOUT)
		}
	}
}
