package stl

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"stld/internal/replay/diskmodel"
	"stld/zbd"
)

// liveDrive is a hard disk that takes its time, for use under synctest. Waiting reads are served nearest first. A write
// is answered from a cache of 32 MiB, which is written when no read waits, or between reads when it is full. A flush holds up everything.
type liveDrive struct {
	capacity float64
	wake     chan struct{}

	mu                      sync.Mutex
	reads, writes, flushes  []driveCommand
	cached                  []driveCommand // in address order
	cachedBytes, head       int64
	flushed                 bool
	badFrom, badTo, badHits int64
}

type driveCommand struct {
	start, end int64
	came       time.Time
	done       chan struct{}
}

const badSectorTime = 7 * time.Second

func newLiveDrive(t *testing.T, capacity int64) *liveDrive {
	d := &liveDrive{capacity: float64(capacity), wake: make(chan struct{}, 1)}
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(cancel)
	go d.serve(ctx)
	return d
}

func (d *liveDrive) submit(queue *[]driveCommand, offset int64, length int) {
	c := driveCommand{offset, offset + int64(length), time.Now(), make(chan struct{})}
	d.mu.Lock()
	*queue = append(*queue, c)
	d.admit()
	d.mu.Unlock()
	signal(d.wake)
	<-c.done
}

func (d *liveDrive) bad(start, end int64) bool { return start < d.badTo && d.badFrom < end }

func (d *liveDrive) ReadAt(p []byte, offset int64) (int, error) {
	d.submit(&d.reads, offset, len(p))
	if d.bad(offset, offset+int64(len(p))) {
		return 0, syscall.EIO
	}
	return len(p), nil
}

func (d *liveDrive) WriteAt(p []byte, offset int64) (int, error) {
	d.submit(&d.writes, offset, len(p))
	return len(p), nil
}

func (d *liveDrive) Flush() error {
	d.submit(&d.flushes, 0, 0)
	return nil
}

func (*liveDrive) Trim(int64, int64) error { return nil }

func (d *liveDrive) admit() {
	for len(d.writes) > 0 && len(d.flushes) == 0 && len(d.cached) < 128 && d.cachedBytes < 32<<20 {
		c := d.writes[0]
		at := sort.Search(len(d.cached), func(i int) bool { return d.cached[i].start >= c.start })
		d.cached, d.writes, d.cachedBytes = slices.Insert(d.cached, at, c), d.writes[1:], d.cachedBytes+c.end-c.start
		close(c.done)
	}
}

func (d *liveDrive) reach(c driveCommand) float64 {
	const turn = 60.0 / 7200
	gap := float64(c.start - d.head)
	seek := 0.0008 + 0.014*math.Sqrt(math.Abs(gap)/d.capacity) + turn/2
	switch {
	case d.flushed && math.Abs(gap) < 200e6*turn:
		return turn
	case gap >= 0:
		return min(seek, gap/200e6)
	}
	return seek
}

func (d *liveDrive) transfer(c driveCommand, reach float64) {
	d.head, d.flushed = c.end, false
	d.mu.Unlock()
	time.Sleep(time.Duration((reach + float64(c.end-c.start)/200e6) * 1e9))
	d.mu.Lock()
}

func (d *liveDrive) read() {
	c := d.reads[0]
	if time.Since(c.came) < 100*time.Millisecond {
		c = slices.MinFunc(d.reads, func(a, b driveCommand) int { return cmp.Compare(d.reach(a), d.reach(b)) })
	}
	d.reads = slices.DeleteFunc(d.reads, func(other driveCommand) bool { return other.done == c.done })
	reach := d.reach(c)
	if d.bad(c.start, c.end) {
		reach += badSectorTime.Seconds()
		d.badHits++
	}
	d.transfer(c, reach)
	close(c.done)
}

func (d *liveDrive) writeBack() {
	i, runs := max(0, slices.IndexFunc(d.cached, func(c driveCommand) bool { return c.start >= d.head })), 1
	for j := 1; j < len(d.cached); j++ {
		if d.cached[j].start > d.cached[j-1].end {
			runs++
		}
	}
	c := d.cached[i]
	reach := d.reach(c)
	if runs >= 16 {
		reach = min(reach, 1.0/550)
	}
	d.cached, d.cachedBytes = slices.Delete(d.cached, i, i+1), d.cachedBytes-(c.end-c.start)
	d.transfer(c, reach)
	d.admit()
}

func (d *liveDrive) serve(ctx context.Context) {
	const slice, idleAfter = 30 * time.Millisecond, 2 * time.Millisecond
	d.mu.Lock()
	defer d.mu.Unlock()
	for lastRead, lastWrite := time.Now(), time.Now(); ctx.Err() == nil; {
		switch {
		case len(d.flushes) > 0:
			for len(d.cached) > 0 {
				d.writeBack()
			}
			for _, c := range d.flushes {
				close(c.done)
			}
			d.flushes, d.flushed = nil, true
			d.admit()
		case len(d.writes) > 0 && time.Since(lastWrite) > slice:
			for began := time.Now(); len(d.cached) > 0 && time.Since(began) < slice; lastWrite = time.Now() {
				d.writeBack()
			}
		case len(d.reads) > 0:
			d.read()
			lastRead = time.Now()
		case len(d.cached) > 0 && time.Since(lastRead) >= idleAfter:
			d.writeBack()
			lastWrite = time.Now()
		default:
			var idle <-chan time.Time
			if len(d.cached) > 0 {
				idle = time.After(idleAfter)
			}
			d.mu.Unlock()
			select {
			case <-d.wake:
			case <-idle:
			case <-ctx.Done():
			}
			d.mu.Lock()
		}
	}
}

// liveDevice is a zoned device that keeps no data. Once it has a drive, its commands take that one's time.
type liveDevice struct {
	*diskmodel.Device
	mu    sync.Mutex
	drive atomic.Pointer[liveDrive]
}

func (d *liveDevice) transfer(p []byte, offset int64, zoned func([]byte, int64) (int, error), timed func(*liveDrive, []byte, int64) (int, error)) (int, error) {
	d.mu.Lock()
	n, err := zoned(p, offset)
	d.mu.Unlock()
	if drive := d.drive.Load(); drive != nil && err == nil {
		return timed(drive, p, offset)
	}
	return n, err
}

func (d *liveDevice) ReadAt(p []byte, offset int64) (int, error) {
	return d.transfer(p, offset, d.Device.ReadAt, (*liveDrive).ReadAt)
}

func (d *liveDevice) WriteAt(p []byte, offset int64) (int, error) {
	return d.transfer(p, offset, d.Device.WriteAt, (*liveDrive).WriteAt)
}

func (d *liveDevice) Flush() error {
	if drive := d.drive.Load(); drive != nil {
		return drive.Flush()
	}
	return nil
}

func (d *liveDevice) ResetZone(zone int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Device.ResetZone(zone)
}

func (d *liveDevice) ReportZones(first int, zones []zbd.Zone) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Device.ReportZones(first, zones)
}
