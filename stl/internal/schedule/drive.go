package schedule

import (
	"time"

	"stld/stl/internal/cleaner"
	"stld/zbd"
)

const (
	// seekSeconds is a seek between two zones anywhere on the disk.
	seekSeconds = 0.013
	// cacheSeconds is about how long a drive takes to empty a full write cache.
	cacheSeconds = 0.2
	// slownessReads is how many reads the estimate of the device's speed remembers.
	slownessReads = 32
	// A write of bulkBytes is worth getting out of the way of a client's flush.
	bulkBytes = 256 << 10
	// A device that takes less than flashSlowness of a disk's time does not spin.
	flashSlowness = 0.125
)

// drive follows the zoned device. It answers a write at once, and does it when it has no read
// to do. A flush waits for all of that, so cleaning must not run ahead of it.
type drive struct {
	// slowness is the time that reads have taken, over a disk's. It is at most 1.
	slowness float64
	// writtenBy is when the write cache should be empty.
	writtenBy time.Duration
	// unflushed says that such a write has come since the last flush.
	unflushed    bool
	head         int64
	reading      int
	readingSince time.Duration
}

// cost is a disk's time for a command, which leaves the head at its end.
func (d *drive) cost(offset int64, length int) float64 {
	const bytesPerSecond = zbd.BlockSize / cleaner.BlockSeconds
	reach := seekSeconds
	if offset >= d.head {
		reach = min(reach, float64(offset-d.head)/bytesPerSecond)
	}
	d.head = offset + int64(length)
	return reach + float64(length)/bytesPerSecond
}

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

// untilWritten is how long it takes until at most a piece is left in the cache.
func (d *drive) untilWritten(now time.Duration) time.Duration {
	wait := d.writtenBy - now - duration(cleaner.PieceSeconds)
	if wait < time.Millisecond { // a sleep would take longer
		return 0
	}
	return wait
}

// DeviceReading notes that a read is sent, and returns what DeviceRead needs.
func (s *Scheduler) DeviceReading() (began time.Duration) {
	if s == nil {
		return 0
	}
	began = s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reading++; s.reading == 1 {
		s.readingSince = began
	}
	return began
}

// DeviceRead notes that a read has ended.
func (s *Scheduler) DeviceRead(began time.Duration, offset int64, length int) {
	if s == nil {
		return
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writtenBy > s.readingSince {
		s.writtenBy = min(s.writtenBy+now-s.readingSince, now+duration(cacheSeconds))
	}
	s.reading, s.readingSince = s.reading-1, now
	if length > 0 {
		s.slowness += (min(1, (now-began).Seconds()/s.cost(offset, length)) - s.slowness) / slownessReads
	}
}

// DeviceWrote notes that a write has been answered.
func (s *Scheduler) DeviceWrote(offset int64, length int) {
	if s == nil {
		return
	}
	now := s.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unflushed = s.unflushed || length >= bulkBytes
	s.writtenBy = min(max(s.writtenBy, now)+duration(min(1, 2*s.slowness)*s.cost(offset, length)), now+duration(cacheSeconds))
}

// DeviceFlushed notes that the write cache is empty.
func (s *Scheduler) DeviceFlushed() {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writtenBy, s.unflushed = 0, false
}

// Spins is false once reads have shown that the device needs no seeks.
func (s *Scheduler) Spins() bool {
	if s == nil {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.spins()
}

func (d *drive) spins() bool { return d.slowness >= flashSlowness }
