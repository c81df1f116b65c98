package replay

import (
	"math"
	"time"

	"stld/internal/replay/diskmodel"
	"stld/internal/replay/trace"
	"stld/internal/units"
)

// timedCommandBytes is the longest write that the conventional disk gets in a timed run, as
// a kernel cuts them. A read would otherwise wait for the whole of a long write.
const timedCommandBytes = units.MiB

// plainDisk is the conventional disk: the same model, written in place. It ignores trims.
type plainDisk struct {
	model        *diskmodel.Model
	commandBytes int64
}

func newPlainDisk(sizeBytes int64, timed bool) plainDisk {
	if timed {
		return plainDisk{diskmodel.NewTimed(sizeBytes), timedCommandBytes}
	}
	return plainDisk{diskmodel.New(sizeBytes), trace.MaxEndBytes}
}

func (d plainDisk) serve(r trace.Request) error {
	switch r.Op {
	case trace.Read:
		d.model.Read(r.Offset, r.Length)
	case trace.Write:
		for at, end := r.Offset, r.Offset+r.Length; at < end; at += d.commandBytes {
			d.model.Write(at, min(end-at, d.commandBytes))
		}
	case trace.Flush:
		d.model.Flush()
	}
	return nil
}

func (d plainDisk) step() error        { return nil }
func (d plainDisk) settle()            { d.model.Settle() }
func (d plainDisk) seconds() float64   { return d.model.Seconds() }
func (d plainDisk) cacheFill() float64 { return 0 }
func (d plainDisk) work() *Work        { return nil }
func (d plainDisk) close() error       { return nil }

func (d plainDisk) now() time.Duration                 { return d.model.Now() }
func (d plainDisk) waitUntil(end time.Duration)        { d.model.WaitUntil(end) }
func (d plainDisk) background() (time.Duration, error) { return math.MaxInt64, nil }
