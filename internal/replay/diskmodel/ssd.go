package diskmodel

import (
	"fmt"

	"stld/zbd"
)

const (
	ssdCommandSeconds = 100e-6
	ssdBytesPerSecond = 500e6
)

// SSDModel is the clock of a SATA SSD that takes one command at a time: 0.1 ms
// a command, flushes too, and 500 MB/s. Its zero value is ready for use.
// Commands given to a nil SSDModel cost nothing.
type SSDModel struct{ seconds float64 }

// Seconds is the time spent so far.
func (m *SSDModel) Seconds() float64 {
	if m == nil {
		return 0
	}
	return m.seconds
}

// Reset sets the clock to zero.
func (m *SSDModel) Reset() { m.seconds = 0 }

// Command charges a command that moves length bytes.
func (m *SSDModel) Command(length int64) {
	if m != nil {
		m.seconds += ssdCommandSeconds + float64(length)/ssdBytesPerSecond
	}
}

// SSD is a zbd.Disk that, unless told to Remember, keeps no data: a read leaves
// its buffer as it was.
type SSD struct {
	// Model is charged for each command. It may be replaced between commands, or nil.
	Model *SSDModel
	size  int64
	memory
}

var _ zbd.Disk = (*SSD)(nil)

// NewSSD returns an SSD of the given size that charges model.
func NewSSD(sizeBytes int64, model *SSDModel) *SSD { return &SSD{Model: model, size: sizeBytes} }

// ReadAt charges a read.
func (s *SSD) ReadAt(p []byte, offset int64) (int, error) {
	n, err := s.transfer("read", p, offset)
	s.load(p[:n], offset)
	return n, err
}

// WriteAt charges a write.
func (s *SSD) WriteAt(p []byte, offset int64) (int, error) {
	n, err := s.transfer("write", p, offset)
	s.store(p[:n], offset)
	return n, err
}

func (s *SSD) transfer(verb string, p []byte, offset int64) (int, error) {
	length := int64(len(p))
	if !wholeBlocksWithin(offset, length, s.size) {
		return 0, fmt.Errorf("%s of %d bytes at %d is not whole blocks inside the SSD's %d bytes", verb, length, offset, s.size)
	}
	s.Model.Command(length)
	return len(p), nil
}

// Flush charges a flush.
func (s *SSD) Flush() error {
	s.Model.Command(0)
	return nil
}

// Size is the SSD's length in bytes.
func (s *SSD) Size() int64 { return s.size }

// Close does nothing: the SSD stays usable.
func (s *SSD) Close() error { return nil }
