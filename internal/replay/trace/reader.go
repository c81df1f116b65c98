package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
)

// Options are the user's choices. Errors call them by the flags of stlctl replay.
type Options struct {
	Format string // one of Formats; "": detect it
	Disk   string // "": the trace's only disk
	// The units are "bytes", "sectors" or "blocks"; "": the format's own.
	OffsetUnit, LengthUnit string
}

const offsetFlag, lengthFlag = "--offset-unit", "--length-unit"

// Reader is the Source of a trace file. It streams, in a fixed amount of memory.
//
// Requests of no length are dropped. A request that asks for a flush before or
// after itself (FUA) comes with a separate Flush.
type Reader struct {
	name       string
	file       *os.File // if Open opened one
	totalBytes int64
	input      input
	dialect    *dialect
	entry      entry
	err        error

	events   eventFilter
	clock    clock
	evidence evidence

	disk   []byte
	chosen bool // disk came from the user
	found  bool // a request was on disk
	taken  int64
	census census
}

// maxSurveyLines bounds how far a trace is read only to list its disks.
const maxSurveyLines = 5_000_000

// Open reads the trace at path, or standard input for "-".
func Open(path string, options Options) (*Reader, error) {
	if path == "-" {
		return NewReader(os.Stdin, "standard input", options)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := NewReader(file, path, options)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	r.file = file
	return r, nil
}

// NewReader reads a trace, plain or gzipped, from source. Errors call it name.
func NewReader(source io.Reader, name string, options Options) (*Reader, error) {
	candidates, err := options.candidates()
	if err != nil {
		return nil, err
	}
	r := &Reader{name: name, totalBytes: -1, chosen: options.Disk != "", census: census{requests: map[string]*int64{}}}
	if file, ok := source.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			r.totalBytes = info.Size()
		}
	}
	sample, err := r.input.start(source)
	if err == nil {
		r.dialect, err = detect(sample, candidates)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if r.Format() == "blkparse" { // lsblk writes 8:16 for its 8,16
		options.Disk = strings.Replace(options.Disk, ":", ",", 1)
	}
	r.disk = []byte(options.Disk)
	r.events = newEventFilter(r.dialect.preview(sample), r.disk)
	r.dialect.format.diskSimTime = diskSimTimeUnit(r.dialect.preview(sample))
	return r, nil
}

// Format is the name of the trace's format.
func (r *Reader) Format() string { return r.dialect.format.name }

// HasFlushes reports whether the trace's format records flushes.
func (r *Reader) HasFlushes() bool { return r.dialect.format.flushes }

// Disk is the name of the disk being read. It is empty if the format has none,
// and before the first request unless one was chosen.
func (r *Reader) Disk() string { return string(r.disk) }

// Event is "D" or "C" if the requests are taken from those events of blkparse, for lack of Q events.
func (r *Reader) Event() string { return map[event]string{issued: "D", completed: "C"}[r.events.taken] }

// Time is when the last request from Next arrived, counted from the disk's first. It
// never goes back. It is not credible if the times so far are missing, out of order or in another unit.
func (r *Reader) Time() (at time.Duration, credible bool) { return r.clock.now, r.clock.isCredible() }

// Warnings gives each reason to think that the lines so far were misread, with its fix.
func (r *Reader) Warnings() []string {
	warnings := r.evidence.doubts(r.dialect.format)
	if r.dialect.objection != "" {
		warnings = append(warnings, r.dialect.objection+". "+checkColumns(r.dialect.format))
	}
	if r.clock.isShuffled() {
		warnings = append(warnings, "The times are in no order, so another column may have been taken for them. "+checkColumns(r.dialect.format))
	}
	return warnings
}

// Progress counts the bytes taken from the file, before any decompression.
func (r *Reader) Progress() (done, total int64) { return r.input.raw.bytes, r.totalBytes }

// Close closes the file, if Open opened one.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

// Next returns the next request, or io.EOF. Any error ends the trace. The one
// that asks for a disk comes only when a second disk is met, which may be late.
func (r *Reader) Next() (Request, error) {
	for e := &r.entry; r.err == nil; {
		switch {
		case e.flushBefore:
			e.flushBefore = false
			e.flushAfter = e.flushAfter && e.Length > 0
			return Request{Op: Flush}, nil
		case e.Length > 0:
			request := e.Request
			e.Length = 0
			return request, nil
		case e.flushAfter:
			e.flushAfter = false
			return Request{Op: Flush}, nil
		}
		if r.err = r.advance(); r.err != nil && !errors.Is(r.err, io.EOF) {
			r.err = fmt.Errorf("%s: %w", r.name, r.err)
		}
	}
	return Request{}, r.err
}

// advance moves to the next entry of the disk.
func (r *Reader) advance() error {
	for {
		if err := r.nextEntry(); errors.Is(err, io.EOF) && !r.found {
			return r.nothingFound()
		} else if err != nil {
			return err
		}
		disk := r.entry.disk
		if !r.chosen && !r.found {
			r.disk = bytes.Clone(disk)
		}
		switch {
		case bytes.Equal(disk, r.disk) || bytes.EqualFold(disk, r.disk):
			if !r.events.pass(&r.entry) {
				continue
			}
			r.found = true
			r.taken++
			r.clock.observe(r.entry.at)
			return nil
		case !r.chosen:
			return r.severalDisks()
		case len(disk) == 0:
			return fmt.Errorf("a %s trace names no disks; leave out --disk", r.Format())
		case !r.found:
			r.census.count(disk)
		}
	}
}

// nextEntry moves to the next line with a request, of whichever disk.
func (r *Reader) nextEntry() error {
	for {
		line, err := r.input.next()
		if err != nil {
			return err
		}
		r.dialect.read(&r.entry, line)
		if r.events.ignores(&r.entry) {
			continue
		}
		if r.entry.err != nil {
			return fmt.Errorf("line %d does not read as %s: %w; mend or remove the line, or choose another --format, %s or %s",
				r.input.line, r.Format(), r.entry.err, offsetFlag, lengthFlag)
		}
		r.clock.paused += r.entry.pause
		r.evidence.observe(&r.entry)
		if r.entry.hasRequest() {
			return nil
		}
	}
}

func (r *Reader) nothingFound() error {
	switch {
	case len(r.census.requests) > 0:
		return fmt.Errorf("the trace has no disk %q; give --disk one of these:%s", r.disk, r.census.list())
	case r.Format() == "blkparse":
		return errors.New("the trace has no requests among its Q, D or C events; record them with blktrace -a queue")
	}
	return fmt.Errorf("the trace has no requests when read as %s; check the file and --format", r.Format())
}

// severalDisks reads on, to list the disks.
func (r *Reader) severalDisks() error {
	r.census.requests[string(r.disk)] = &r.taken
	var err error
	for last := r.input.line + maxSurveyLines; err == nil && r.input.line < last; err = r.nextEntry() {
		r.census.count(r.entry.disk)
	}
	extent := ""
	if !errors.Is(err, io.EOF) {
		extent = fmt.Sprintf(" before line %d", r.input.line)
	}
	return fmt.Errorf("the trace has %s disks%s; choose one with --disk:%s", r.census.size(), extent, r.census.list())
}
