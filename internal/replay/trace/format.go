package trace

import (
	"fmt"
	"strings"
)

// A format reads the lines of one kind of trace.
type format struct {
	name string
	// columns has the names that a header gives the fields, in lower case and
	// in their usual order. It is nil where lines differ in length.
	columns []string
	// openEnded lines may have more fields than columns.
	openEnded bool
	// flushes are recorded. CloudPhysics has an opcode for them, but its traces hold none.
	flushes bool
	parse   func(e *entry, fields [][]byte)
}

var formats = []*format{
	{name: "msr", parse: parseMSR, columns: strings.Fields("timestamp hostname disknumber type offset size responsetime")},
	{name: "blkparse", parse: parseBlkparse, flushes: true},
	{name: "fio", parse: parseFio, flushes: true},
	{name: "spc", parse: parseSPC, columns: strings.Fields("asu lba size opcode timestamp"), openEnded: true},
	{name: "disksim", parse: parseDiskSim, columns: strings.Fields("time device sector sectors flags")},
	{name: "cloudphysics", parse: parseCloudPhysics, columns: strings.Fields("version time op size lbn")},
	{name: "nexus", parse: parseNexus, columns: strings.Fields("sector sectors bytes flags time1 time2 time3 time4")},
	{name: "tencent", parse: parseTencent, columns: strings.Fields("timestamp offset size iotype volumeid")},
}

// Formats lists the names that Options.Format takes.
func Formats() []string {
	names := make([]string, len(formats))
	for i, f := range formats {
		names[i] = f.name
	}
	return names
}

// formatsNamed returns the one format of that name, or all of them for "" and "auto".
func formatsNamed(name string) ([]*format, error) {
	if name == "" || strings.EqualFold(name, "auto") {
		return formats, nil
	}
	for _, f := range formats {
		if strings.EqualFold(name, f.name) {
			return []*format{f}, nil
		}
	}
	return nil, fmt.Errorf("unknown trace format %q; --format takes %s", name, strings.Join(Formats(), ", "))
}

// A disk of MSR Cambridge is named like its file: host_number.
func parseMSR(e *entry, f [][]byte) {
	e.number("time", f[0])
	e.number("disk", f[2])
	e.disk = append(append(append(e.disk, f[1]...), '_'), f[2]...)
	e.request(e.direction(f[3]), f[4], inBytes, f[5], inBytes)
}

// SPC leaves the size of a block to each trace; the public ones use sectors.
func parseSPC(e *entry, f [][]byte) {
	e.number("storage unit", f[0])
	e.onDisk(f[0])
	e.request(e.direction(f[3]), f[1], inSectors, f[2], inBytes)
	e.number("time", f[4])
}

func parseDiskSim(e *entry, f [][]byte) {
	const readFlag, maxDevice = 1, 1<<16 - 1
	e.number("time", f[0])
	e.integer("device", f[1], maxDevice)
	e.onDisk(f[1])
	op := Write
	if e.hex("flags field", f[4])&readFlag != 0 {
		op = Read
	}
	e.request(op, f[2], inSectors, f[3], inSectors)
}

func parseCloudPhysics(e *entry, f [][]byte) {
	e.integer("version", f[0], 2)
	e.number("time", f[1])
	switch e.hex("SCSI opcode", f[2]) {
	case 0x08, 0x28, 0xa8, 0x88: // READ (6), (10), (12), (16)
		e.request(Read, f[4], inSectors, f[3], inBytes)
	case 0x0a, 0x2a, 0xaa, 0x8a: // WRITE
		e.request(Write, f[4], inSectors, f[3], inBytes)
	case 0x35, 0x91: // SYNCHRONIZE CACHE
		e.flushBefore = true
	default:
		e.refuse("SCSI opcode", f[2], "is not a read, a write or a flush")
	}
	if e.Length%(1<<inSectors) != 0 {
		e.refuse("length", f[3], "is not whole sectors")
	}
}

func parseNexus(e *entry, f [][]byte) {
	const writeFlag = 1
	op := Read
	if e.integer("flags field", f[3], 0xff)&writeFlag != 0 {
		op = Write
	}
	e.request(op, f[0], inSectors, f[1], inSectors)
	if e.integer("length", f[2], MaxTransferBytes) != e.Length {
		e.refuse("length", f[2], "is not 512 times the count of sectors")
	}
	e.number("time", f[4])
}

func parseTencent(e *entry, f [][]byte) {
	e.number("time", f[0])
	op := Read
	if e.integer("operation", f[3], 1) == 1 {
		op = Write
	}
	e.request(op, f[1], inSectors, f[2], inSectors)
	e.number("volume", f[4])
	e.onDisk(f[4])
}

// A line of fio's iolog is "[time] file action [offset length]"; version 3 has
// the time, and version 2 does not. Each file is a disk.
func parseFio(e *entry, f [][]byte) {
	if len(f) < 2 || len(f) > 5 {
		e.err = fmt.Errorf("it has %d fields, not [time] file action [offset length]", len(f))
		return
	}
	if len(f)%2 == 1 {
		e.number("time", f[0])
		f = f[1:]
	}
	e.onDisk(f[0])
	switch action := f[1]; {
	case is(action, "add"), is(action, "open"), is(action, "close"), is(action, "wait"), is(action, "sync_file_range"):
	case is(action, "sync"), is(action, "datasync"):
		e.flushBefore = true
	case !is(action, "read") && !is(action, "write") && !is(action, "trim"):
		e.refuse("action", action, "is not one of fio's")
	case len(f) < 4:
		e.refuse("action", action, "lacks its offset and length")
	case is(action, "trim"):
		e.request(Trim, f[2], inBytes, f[3], inBytes)
	default:
		e.request(e.direction(action), f[2], inBytes, f[3], inBytes)
	}
}
