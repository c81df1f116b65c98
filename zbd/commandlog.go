package zbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync"
)

const commandLogBufferBytes = 64 << 10

// WithCommandLog returns d with a log that is appended to the file at path. It has
// a line for each command, in the order sent: "R offset length", "W offset length",
// "F" for a flush, and "Z offset" for a reset or finish. The log is complete up to
// each "F" when that Flush returns; if it cannot be written, Flush and Close fail.
// Closing the result closes d. After an error, d is still open.
func WithCommandLog(d Device, path string) (Device, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, fmt.Errorf("cannot open the command log: %w. Choose a folder that exists and that you can write to", err)
	}
	return WithCommandWriter(d, commandFile{f, bufio.NewWriterSize(f, commandLogBufferBytes)}), nil
}

// CommandWriter takes a command log, a line a Write, from one goroutine at a time.
// The device's Flush and Close call its own, and return their errors; those of Write are ignored.
type CommandWriter interface {
	io.WriteCloser
	Flush() error
}

// WithCommandWriter is WithCommandLog for a log that is kept in some other way.
func WithCommandWriter(d Device, lines CommandWriter) Device {
	return &commandLog{Device: d, lines: lines}
}

// commandFile keeps its first error for Flush.
type commandFile struct {
	file   *os.File
	buffer *bufio.Writer
}

// Write lets only whole lines reach the file, so that the log of a killed process can be appended to.
func (f commandFile) Write(line []byte) (int, error) {
	if len(line) > f.buffer.Available() {
		_ = f.buffer.Flush()
	}
	return f.buffer.Write(line)
}

func (f commandFile) Flush() error {
	if err := f.buffer.Flush(); err != nil {
		return fmt.Errorf("cannot write the command log: %w. Make room for it, or turn it off", err)
	}
	return nil
}

func (f commandFile) Close() error { return errors.Join(f.Flush(), f.file.Close()) }

type commandLog struct {
	Device

	mu    sync.Mutex
	lines CommandWriter
	line  [64]byte
}

func (l *commandLog) record(command byte, numbers ...int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	line := append(l.line[:0], command)
	for _, n := range numbers {
		line = strconv.AppendInt(append(line, ' '), n, 10)
	}
	_, _ = l.lines.Write(append(line, '\n'))
}

func (l *commandLog) drain() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Flush()
}

func (l *commandLog) ReadAt(p []byte, offset int64) (int, error) {
	l.record('R', offset, int64(len(p)))
	return l.Device.ReadAt(p, offset)
}

func (l *commandLog) WriteAt(p []byte, offset int64) (int, error) {
	l.record('W', offset, int64(len(p)))
	return l.Device.WriteAt(p, offset)
}

func (l *commandLog) ResetZone(zone int) error {
	l.record('Z', int64(zone)*l.Geometry().ZoneBytes)
	return l.Device.ResetZone(zone)
}

func (l *commandLog) FinishZone(zone int) error {
	l.record('Z', int64(zone)*l.Geometry().ZoneBytes)
	return l.Device.FinishZone(zone)
}

func (l *commandLog) Flush() error {
	l.record('F')
	return errors.Join(l.Device.Flush(), l.drain())
}

func (l *commandLog) Present() error { return Present(l.Device) }

func (l *commandLog) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return errors.Join(l.lines.Close(), l.Device.Close())
}
