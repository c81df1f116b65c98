package trace

import (
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
)

// A format reads the lines of one kind of trace.
type format struct {
	name string
	// columns has the names that a header gives the fields, in lower case and
	// in their usual order. It is nil where lines differ in length.
	columns []string
	// openEnded lines may have more fields than columns.
	openEnded bool
	// gaps are empty fields that stand for a missing value.
	gaps bool
	// zeroMeans is "read" or "write" where the operation is a number.
	zeroMeans      string
	offset, length scale
	// diskSimTime is settled for each file, by diskSimTimeUnit.
	diskSimTime timeUnit
	// flushes are recorded. CloudPhysics has an opcode for them, but its traces hold none.
	flushes bool
	parse   func(e *entry, fields [][]byte)
}

var (
	bytesScale   = scale{unit: inBytes}
	sectorsScale = scale{unit: inSectors}
	// Only blkparse writes its layout, and a Nexus line gives its length in two units.
	certainSectors = scale{unit: inSectors, certain: true}
)

var formats = []format{
	{
		name: "msr", parse: parseMSR, offset: bytesScale, length: bytesScale,
		columns: strings.Fields("timestamp hostname disknumber type offset size responsetime"),
	},
	{name: "blkparse", parse: parseBlkparse, offset: certainSectors, length: certainSectors, flushes: true},
	{name: "fio", parse: parseFio, offset: bytesScale, length: bytesScale, flushes: true},
	{
		// SPC leaves the size of a block to each trace; the public ones use sectors.
		name: "spc", parse: parseSPC, offset: sectorsScale, length: bytesScale,
		columns: strings.Fields("asu lba size opcode timestamp"), openEnded: true,
	},
	{
		name: "disksim", parse: parseDiskSim, offset: sectorsScale, length: sectorsScale,
		columns: strings.Fields("time device sector sectors flags"), zeroMeans: "write",
	},
	{
		name: "cloudphysics", parse: parseCloudPhysics, offset: sectorsScale, length: bytesScale,
		columns: strings.Fields("version time op size lbn"),
	},
	{
		name: "nexus", parse: parseNexus, offset: sectorsScale, length: certainSectors,
		columns: strings.Fields("sector sectors bytes flags time1 time2 time3 time4"), zeroMeans: "read",
	},
	{
		name: "tencent", parse: parseTencent, offset: sectorsScale, length: sectorsScale,
		columns: strings.Fields("timestamp offset size iotype volumeid"), zeroMeans: "read",
	},
	{
		name: "systor", parse: parseSystor, offset: bytesScale, length: bytesScale,
		columns: strings.Fields("timestamp response iotype lun offset size"), gaps: true,
	},
	{
		name: "alibaba", parse: parseAlibaba, offset: bytesScale, length: bytesScale,
		columns: strings.Fields("deviceid opcode offset length timestamp"),
	},
}

// Formats lists the names that Options.Format takes.
func Formats() []string {
	names := make([]string, len(formats))
	for i, f := range formats {
		names[i] = f.name
	}
	return names
}

// candidates returns the format that the options name, or all of them for "" and
// "auto", with the units that the options give.
func (o Options) candidates() ([]*format, error) {
	var chosen []*format
	for _, f := range formats {
		if o.Format != "" && !strings.EqualFold(o.Format, "auto") && !strings.EqualFold(o.Format, f.name) {
			continue
		}
		if err := errors.Join(f.offset.override(offsetFlag, o.OffsetUnit), f.length.override(lengthFlag, o.LengthUnit)); err != nil {
			return nil, err
		}
		chosen = append(chosen, &f)
	}
	if chosen == nil {
		return nil, fmt.Errorf("unknown trace format %q; --format takes %s", o.Format, strings.Join(Formats(), ", "))
	}
	return chosen, nil
}

// A disk of MSR Cambridge is named like its file: host_number.
func parseMSR(e *entry, f [][]byte) {
	e.time(f[0], inWindowsTicks)
	e.number("disk", f[2])
	e.disk = append(append(append(e.disk, f[1]...), '_'), f[2]...)
	e.request(e.direction(f[3]), f[4], f[5])
}

func parseSPC(e *entry, f [][]byte) {
	e.number("storage unit", f[0])
	e.onDisk(f[0])
	e.request(e.direction(f[3]), f[1], f[2])
	e.time(f[4], inSeconds)
}

// maxDevice bounds a disk's number, so that a time or an offset does not pass for one.
const maxDevice = 1<<16 - 1

func parseDiskSim(e *entry, f [][]byte) {
	const readFlag = 1
	e.time(f[0], e.format.diskSimTime)
	e.integer("device", f[1], maxDevice)
	e.onDisk(f[1])
	op := Write
	if e.hex("flags field", f[4])&readFlag != 0 {
		op = Read
	}
	e.request(op, f[2], f[3])
}

// diskSimTimeUnit looks at a file's first times. DiskSim counts milliseconds, with
// a fraction. SSD simulators such as MQSim took its columns, and count whole nanoseconds.
// Until this is settled, they are read as seconds.
func diskSimTimeUnit(first iter.Seq[*entry]) timeUnit {
	for e := range first {
		if e.at.Nanosecond() != 0 {
			return inMilliseconds
		}
	}
	return inNanoseconds
}

func parseCloudPhysics(e *entry, f [][]byte) {
	e.integer("version", f[0], 2)
	e.time(f[1], inMicroseconds)
	switch e.hex("SCSI opcode", f[2]) {
	case 0x08, 0x28, 0xa8, 0x88: // READ (6), (10), (12), (16)
		e.request(Read, f[4], f[3])
	case 0x0a, 0x2a, 0xaa, 0x8a: // WRITE
		e.request(Write, f[4], f[3])
	case 0x35, 0x91: // SYNCHRONIZE CACHE
		e.flushBefore = true
	default:
		e.refuse("SCSI opcode", f[2], "is not a read, a write or a flush")
	}
	if e.Length%inSectors.bytes() != 0 {
		e.refuse("length", f[3], "is not whole sectors")
	}
}

func parseNexus(e *entry, f [][]byte) {
	const writeFlag = 1
	op := Read
	if e.integer("flags field", f[3], 0xff)&writeFlag != 0 {
		op = Write
	}
	e.request(op, f[0], f[1])
	if e.integer("length", f[2], MaxTransferBytes) != e.Length {
		e.refuse("length", f[2], "is not 512 times the count of sectors")
	}
	e.time(f[4], inSeconds)
}

func parseTencent(e *entry, f [][]byte) {
	e.time(f[0], inSeconds)
	op := Read
	if e.integer("operation", f[3], 1) == 1 {
		op = Write
	}
	e.request(op, f[1], f[2])
	e.number("volume", f[4])
	e.onDisk(f[4])
}

// SYSTOR '17 leaves the response time and the operation empty where it saw no response.
func parseSystor(e *entry, f [][]byte) {
	e.time(f[0], inSeconds)
	if len(f[1]) > 0 {
		e.number("response time", f[1])
	}
	e.integer("LUN", f[3], maxDevice)
	e.onDisk(f[3])
	if len(f[2]) > 0 {
		e.request(e.direction(f[2]), f[4], f[5])
		return
	}
	e.request(Read, f[4], f[5])
	e.Request, e.incomplete = Request{}, true
}

func parseAlibaba(e *entry, f [][]byte) {
	e.integer("device", f[0], maxDevice)
	e.onDisk(f[0])
	e.request(e.direction(f[1]), f[2], f[3])
	e.time(f[4], inMicroseconds)
}

// A line of fio's iolog is "[time] file action [offset length]"; version 3 has
// the time, and version 2 has the action wait. Each file is a disk.
func parseFio(e *entry, f [][]byte) {
	const maxWaitMicroseconds = 1 << 40
	if len(f) < 2 || len(f) > 5 {
		e.err = fmt.Errorf("it has %d fields, not [time] file action [offset length]", len(f))
		return
	}
	e.at = time.Unix(0, 0)
	if len(f)%2 == 1 {
		e.time(f[0], inMicroseconds)
		f = f[1:]
	}
	e.onDisk(f[0])
	switch action := f[1]; {
	case is(action, "wait") && len(f) == 4:
		e.pause = time.Duration(e.integer("wait", f[2], maxWaitMicroseconds)) * time.Microsecond
	case is(action, "add"), is(action, "open"), is(action, "close"), is(action, "wait"), is(action, "sync_file_range"):
	case is(action, "sync"), is(action, "datasync"):
		e.flushBefore = true
	case !is(action, "read") && !is(action, "write") && !is(action, "trim"):
		e.refuse("action", action, "is not one of fio's")
	case len(f) < 4:
		e.refuse("action", action, "lacks its offset and length")
	case is(action, "trim"):
		e.request(Trim, f[2], f[3])
	default:
		e.request(e.direction(action), f[2], f[3])
	}
}
