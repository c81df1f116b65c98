// Package retry repeats the reads and writes of a device that fails for a while,
// as around a link reset. It never repeats a flush: after a failed one, nobody
// knows what the drive has dropped.
package retry

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"stld/zbd"
)

const (
	// Patience is how long the pauses between the tries of one command add up to.
	Patience = 15 * time.Second

	firstPause, longestPause = 2 * time.Millisecond, time.Second
	// mediumTries is how often a read is tried while the device answers other reads.
	mediumTries = 3
	// stuckPatience is Patience for a write into a part-written zone, while the device answers reads.
	stuckPatience = 250 * time.Millisecond
)

// Sleep is a variable for tests.
var Sleep = time.Sleep

var (
	// ErrOutage says that a device answered no read at all, so nothing is known of the blocks that were asked for.
	ErrOutage = errors.New("the device does not answer reads")
	// ErrZoneFailed says that a zone has gone read-only or offline.
	ErrZoneFailed = errors.New("the zone has gone read-only or offline")
	// ErrStuck says that a part-written zone takes no write at its write pointer. It may be sound: once the drive's
	// pointer has gone back, Linux can keep its own stale one until the zone is reset or finished.
	ErrStuck = errors.New("the zone takes no write at its write pointer")
	// ErrDropped says that a zone's write pointer is behind writes that the drive had acknowledged.
	ErrDropped = errors.New("the drive has dropped writes that it had acknowledged")
)

// backoff is the pauses of one command.
type backoff struct{ spent time.Duration }

func (b *backoff) exhausted() bool { return b.spent >= Patience }

func (b *backoff) pause() {
	pause := min(b.spent+firstPause, longestPause)
	b.spent += pause
	Sleep(pause)
}

// Disk is a zbd.Disk that tries again.
type Disk struct {
	zbd.Disk
	zoned zbd.Device // or nil

	rereads atomic.Int64
	// anchors are the first two blocks that were read and can always be read. They tell a bad block from an outage.
	anchored atomic.Bool
	mu       sync.Mutex
	anchors  []int64
	// bad is the bytes of the last read that failed for good. A read inside them is tried once less.
	bad [2]int64
}

// NewDisk wraps a device that has no zones.
func NewDisk(d zbd.Disk) *Disk { return &Disk{Disk: d} }

// Rereads counts the reads that failed at first and then succeeded.
func (d *Disk) Rereads() int64 { return d.rereads.Load() }

// zoneAt reports on the zone of an offset. A disk without zones is one conventional zone.
func (d *Disk) zoneAt(offset int64) (zone zbd.Zone, start int64, err error) {
	if d.zoned == nil {
		return zbd.Zone{Condition: zbd.Conventional}, 0, nil
	}
	zoneBytes := d.zoned.Geometry().ZoneBytes
	var report [1]zbd.Zone
	_, err = d.zoned.ReportZones(int(offset/zoneBytes), report[:])
	return report[0], offset / zoneBytes * zoneBytes, err
}

// ReadAt tries a few times, and for Patience if the device answers no other read either.
func (d *Disk) ReadAt(p []byte, offset int64) (int, error) {
	var wait backoff
	for tries := 1; ; wait.pause() {
		n, err := d.Disk.ReadAt(p, offset)
		if err == nil {
			if wait.spent > 0 {
				d.rereads.Add(1)
			}
			d.anchor(offset)
			return n, nil
		}
		if errors.Is(err, zbd.ErrGone) {
			return n, fmt.Errorf("%w: %w", ErrOutage, err)
		}
		if zone, _, unknown := d.zoneAt(offset); unknown == nil && zone.Condition == zbd.Offline {
			return n, fmt.Errorf("%w: %w", ErrZoneFailed, err)
		}
		if errors.Is(err, zbd.ErrRefused) {
			return n, err
		}
		switch answers := d.answers(); {
		case answers && d.giveUp(tries, offset, offset+int64(len(p))):
			return n, err
		case answers:
			tries++
		case wait.exhausted():
			return n, fmt.Errorf("%w: %w", ErrOutage, err)
		}
	}
}

// giveUp counts the tries of a read, and remembers one that has had them all. Each may have cost the drive seconds.
func (d *Disk) giveUp(tries int, from, to int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bad[0] <= from && to <= d.bad[1] {
		return tries >= mediumTries-1
	}
	if tries >= mediumTries {
		d.bad = [2]int64{from, to}
	}
	return tries >= mediumTries
}

func (d *Disk) anchor(offset int64) {
	if d.anchored.Load() {
		return
	}
	zone, start, err := d.zoneAt(offset)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil && (zone.Condition == zbd.Conventional || offset == start) && len(d.anchors) < 2 && !slices.Contains(d.anchors, offset) {
		d.anchors = append(d.anchors, offset)
		d.anchored.Store(len(d.anchors) == 2)
	}
}

func (d *Disk) answers() bool {
	d.mu.Lock()
	anchors := d.anchors
	d.mu.Unlock()
	block := zbd.Buffer(zbd.BlockSize)
	return len(anchors) == 0 || slices.ContainsFunc(anchors, func(offset int64) bool {
		_, err := d.Disk.ReadAt(block, offset)
		return err == nil
	})
}

// WriteAt tries for Patience. In a sequential zone it goes on from the write pointer.
func (d *Disk) WriteAt(p []byte, offset int64) (int, error) {
	var wait backoff
	for done, answered := 0, 0; ; {
		_, err := d.Disk.WriteAt(p[done:], offset+int64(done))
		if err == nil {
			return len(p), nil
		}
		if errors.Is(err, zbd.ErrGone) {
			return done, err
		}
		zone, start, unknown := d.zoneAt(offset)
		for ; unknown != nil && !wait.exhausted(); zone, start, unknown = d.zoneAt(offset) {
			wait.pause()
		}
		if unknown != nil {
			return done, err
		}
		if zone.Condition == zbd.ReadOnly || zone.Condition == zbd.Offline {
			return done, fmt.Errorf("%w: %w", ErrZoneFailed, err)
		}
		if zone.Condition != zbd.Conventional {
			switch written := start + zone.WrittenBytes - offset; {
			case written < 0:
				return 0, fmt.Errorf("%w: the write pointer at byte %d went back by %d bytes", ErrDropped, offset, -written)
			case written > int64(len(p)) || written%zbd.BlockSize != 0:
				return done, err
			case written == int64(len(p)) && zone.Condition == zbd.Full: // or it was finished, which looks the same
				return done, err
			case written == int64(len(p)):
				return len(p), nil
			case zone.WrittenBytes > 0 && wait.spent >= stuckPatience && d.answers():
				if answered++; answered > 1 { // the first try may have been sent before the device came back
					return done, fmt.Errorf("%w: %w", ErrStuck, err)
				}
				done = int(written)
			default:
				done = int(written)
			}
		}
		if wait.exhausted() {
			return done, err
		}
		wait.pause()
	}
}

// Device is a zbd.Device that tries again.
type Device struct {
	zbd.Device
	Disk *Disk
}

// NewDevice wraps a zoned device.
func NewDevice(d zbd.Device) *Device { return &Device{d, &Disk{Disk: d, zoned: d}} }

// ReadAt is Disk.ReadAt.
func (d *Device) ReadAt(p []byte, offset int64) (int, error) { return d.Disk.ReadAt(p, offset) }

// WriteAt is Disk.WriteAt.
func (d *Device) WriteAt(p []byte, offset int64) (int, error) { return d.Disk.WriteAt(p, offset) }

// ResetZone tries for Patience, unless the zone has failed.
func (d *Device) ResetZone(zone int) error { return d.command(zone, d.Device.ResetZone) }

// FinishZone tries for Patience, unless the zone has failed.
func (d *Device) FinishZone(zone int) error { return d.command(zone, d.Device.FinishZone) }

func (d *Device) command(number int, send func(zone int) error) error {
	for wait := (backoff{}); ; wait.pause() {
		err := send(number)
		if err == nil || errors.Is(err, zbd.ErrGone) || wait.exhausted() {
			return err
		}
		zone, _, unknown := d.Disk.zoneAt(int64(number) * d.Geometry().ZoneBytes)
		if unknown == nil && (zone.Condition == zbd.ReadOnly || zone.Condition == zbd.Offline) {
			return fmt.Errorf("%w: %w", ErrZoneFailed, err)
		}
	}
}

// ReportZones tries for Patience.
func (d *Device) ReportZones(first int, zones []zbd.Zone) (int, error) {
	for wait := (backoff{}); ; wait.pause() {
		n, err := d.Device.ReportZones(first, zones)
		if err == nil || errors.Is(err, zbd.ErrGone) || wait.exhausted() {
			return n, err
		}
	}
}
