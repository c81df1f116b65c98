package trace

import (
	"bytes"
	"errors"
	"slices"
)

var errNotAnEvent = errors.New("it is not an event in blkparse's default layout")

// A line of blkparse is "major,minor cpu sequence time pid action flags ...".
func parseBlkparse(e *entry, f [][]byte) {
	if isSummary(f) {
		return
	}
	e.number("device", f[0])
	e.onDisk(f[0])
	if len(f) > 1 && bytes.IndexByte(f[0], ',') < 0 { // the separator is a comma too
		f = f[1:]
		e.disk = append(append(e.disk, ','), f[0]...)
	}
	if len(f) < 7 || len(f[5]) > 2 || isDigit(f[5][0]) {
		e.err = errNotAnEvent
		return
	}
	e.number("CPU", f[1])
	e.time(f[3], inSeconds)
	switch action := f[5]; {
	case is(action, "q"):
		e.event = queued
	case is(action, "r"):
		e.event = requeued
	case is(action, "d"):
		e.event = issued
	case is(action, "c"):
		e.event = completed
	default:
		return
	}
	parseEvent(e, f[6], f[7:])
	if e.event != queued && e.Length == 0 {
		e.flushAfter = false // a FUA write completes a second time, with no data
	}
}

// The flags are an F for a flush beforehand, the operation, and then modifiers.
// Among those F is FUA, and B is the barrier of kernels before 2.6.37.
func parseEvent(e *entry, flags []byte, rest [][]byte) {
	letters := flags
	if len(letters) > 1 && lower(letters[0]) == 'f' {
		e.flushBefore, letters = true, letters[1:]
	}
	var op Op
	switch lower(letters[0]) {
	case 'r':
		op = Read
	case 'w':
		op = Write
	case 'd':
		op = Trim
	case 'f':
		e.flushBefore = true
		return
	case 'n', 'z': // no data, or a zone command
		return
	default:
		e.refuse("flags field", flags, "names no operation")
	}
	for _, c := range letters[1:] {
		switch lower(c) {
		case 'f':
			e.flushAfter = true
		case 'b':
			e.flushBefore, e.flushAfter = true, true
		}
	}
	switch {
	case len(rest) >= 4 && is(rest[1], "+"):
		e.request(op, rest[0], rest[2])
	case len(rest) >= 1 && (rest[0][0] == '[' || rest[0][0] == '('): // no data
	case len(rest) >= 2 && (rest[1][0] == '(' || rest[1][0] == '['): // a SCSI command passed through
	default:
		e.refuse("flags field", flags, `is not followed by "sector + count [process]"`)
	}
}

var summaryWords = []string{
	"reads", "read", "writes", "write", "io", "pc", "allocation", "dispatch", "completion",
	"total", "throughput", "events", "skips:", "input",
}

// isSummary knows the statistics that blkparse prints around the events. Their
// sections are headed "CPU0 (sda):" or "process (pid)".
func isSummary(f [][]byte) bool {
	if isDigit(f[0][0]) && len(f) >= 7 {
		return false
	}
	first, _, _ := bytes.Cut(f[0], []byte(" "))
	last := bytes.TrimSuffix(f[len(f)-1], []byte(":"))
	return bytes.HasSuffix(last, []byte(")")) || slices.ContainsFunc(summaryWords, func(word string) bool { return is(first, word) })
}
