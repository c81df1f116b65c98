package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"stld/internal/replay/trace"
	"stld/internal/units"
	"stld/zbd"
)

const (
	// OwnFlushes is the Input.FlushEvery that keeps the input's flushes, and adds
	// one every 64 writes if its kind records none.
	OwnFlushes = -1

	defaultFlushEvery = 64
	// compactSpanBytes is a workload's span when there is no volume yet to take it from.
	compactSpanBytes = 8 * units.GiB
)

// Input is where the requests come from: Path or Workload.
type Input struct {
	Path  string // "-": Stdin
	Stdin io.Reader
	Trace trace.Options

	Workload  string
	Requests  int64
	Seed      uint64
	SpanBytes int64 // 0: the whole volume
	// Fullness and Churn take the place of Requests in the workload files.
	Fullness, Churn units.Share

	Limit      int64 // requests taken; 0: all
	FlushEvery int64 // writes, in place of the input's flushes; 0: never; or OwnFlushes
}

// IsFiles reports whether the input is the workload files, which starts on an empty volume.
func (in Input) IsFiles() bool { return strings.EqualFold(in.Workload, trace.FilesWorkload) }

func (in Input) check(readTwice bool) error {
	switch {
	case in.Path == "" && in.Workload == "":
		return errors.New("there is nothing to replay. Name a trace file, or - for standard input, or try --workload hot-cold --compact")
	case in.Path != "" && in.Workload != "":
		return errors.New("both a trace and --workload are given. Choose one")
	case in.Limit < 0:
		return fmt.Errorf("--limit %d is negative. Give a number of requests", in.Limit)
	case readTwice && in.Path != "":
		if info, err := os.Stat(in.Path); in.Path == "-" || err == nil && !info.Mode().IsRegular() && !info.IsDir() {
			return errors.New("--compact reads the trace twice, and a pipe can be read only once. Save the trace in a file")
		}
	}
	return nil
}

// feed is the input as the disks get it: in whole blocks, compacted, with flushes added.
type feed struct {
	in          Input
	source      trace.Source
	reader      *trace.Reader // the source, unless that is a workload
	files       *trace.Files  // the source, if it is that workload
	touched     *compaction   // or nil
	pacer       *pacer        // or nil
	due         time.Duration // of the last request
	volumeBytes int64
	flushEvery  int64
	taken       int64
	ended       bool
	filled      bool // the files' fill has ended
	counts      InputSummary
}

// open starts a pass. On the one that finds the touched bands, volumeBytes is 0.
func (in Input) open(ctx context.Context, volumeBytes int64, touched *compaction, pace *pacer) (f *feed, err error) {
	f = &feed{in: in, touched: touched, pacer: pace, volumeBytes: cmp.Or(volumeBytes, trace.MaxEndBytes), flushEvery: in.FlushEvery}
	switch {
	case in.Workload != "":
		if volumeBytes == 0 || touched != nil {
			f.in.SpanBytes = cmp.Or(in.SpanBytes, compactSpanBytes)
		} else if f.in.SpanBytes = cmp.Or(in.SpanBytes, volumeBytes); in.SpanBytes > volumeBytes {
			return nil, fmt.Errorf("--span %v is more than the volume's %s. Lower it, or raise --sequential", units.Size(in.SpanBytes), size(volumeBytes))
		}
		if in.IsFiles() {
			f.files, err = trace.NewFiles(f.in.SpanBytes, in.Fullness, in.Churn, in.Seed)
			f.source = f.files
		} else {
			f.source, err = trace.Synthetic(in.Workload, f.in.SpanBytes, in.Requests, in.Seed)
		}
	case in.Path == "-":
		f.reader, err = trace.NewReader(interruptible(ctx, in.Stdin), "standard input", in.Trace)
		f.source = f.reader
	default:
		f.reader, err = trace.Open(in.Path, in.Trace)
		f.source = f.reader
	}
	if err != nil {
		return nil, err
	}
	if in.FlushEvery == OwnFlushes {
		if f.flushEvery = defaultFlushEvery; f.source.HasFlushes() {
			f.flushEvery = 0
		}
	}
	return f, nil
}

// interruptible makes a read of a silent pipe or terminal end when ctx does.
func interruptible(ctx context.Context, source io.Reader) io.Reader {
	if file, ok := source.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return source // it never waits, and its size tells the progress
		}
	}
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(writer, source)
		writer.CloseWithError(err)
	}()
	return reader
}

func (f *feed) close() error {
	if f.reader == nil {
		return nil
	}
	return f.reader.Close()
}

// fill appends the next batch of requests. The last batch ends with a flush,
// and no batch holds both the fill and the churn.
func (f *feed) fill(batch []request) ([]request, error) {
	for len(batch) < batchRequests && !f.ended {
		if f.files != nil && f.files.Filled() && !f.filled {
			f.filled = true
			break
		}
		r, err := trace.Request{}, io.EOF
		if f.in.Limit == 0 || f.taken < f.in.Limit {
			r, err = f.source.Next()
		}
		if f.ended = errors.Is(err, io.EOF); f.ended {
			return f.add(batch, trace.Request{Op: trace.Flush}), f.checkTimes()
		} else if err != nil {
			return nil, err
		}
		if f.pacer != nil {
			if f.due, err = f.pacer.next(r, f.reader); err != nil {
				return nil, cmp.Or(f.refuseTimes(), err)
			}
		}
		if f.taken++; r.Op == trace.Flush {
			if f.in.FlushEvery == OwnFlushes {
				batch = f.add(batch, r)
			}
			continue
		}
		const mask = zbd.BlockSize - 1
		start, end := r.Offset&^mask, (r.Offset+r.Length+mask)&^mask
		if f.touched != nil {
			start, end = f.touched.move(start), f.touched.move(end)
		}
		if end > f.volumeBytes {
			return nil, f.withWarnings(fmt.Errorf("request %s of %s ends at %s, beyond the volume's %s. Raise --sequential, or fit the disk to the trace with --compact",
				humanize.Comma(f.taken), f.name(), size(end), size(f.volumeBytes)))
		}
		batch = f.add(batch, trace.Request{Op: r.Op, Offset: start, Length: end - start})
		if r.Op == trace.Write && f.flushEvery > 0 && f.counts.Writes%f.flushEvery == 0 {
			batch = f.add(batch, trace.Request{Op: trace.Flush})
		}
	}
	return batch, f.checkTimes()
}

func (f *feed) add(batch []request, r trace.Request) []request {
	switch c := &f.counts; r.Op {
	case trace.Read:
		c.Reads, c.ReadBytes = c.Reads+1, c.ReadBytes+r.Length
	case trace.Write:
		c.Writes, c.WrittenBytes = c.Writes+1, c.WrittenBytes+r.Length
	case trace.Trim:
		c.Trims++
	case trace.Flush:
		c.Flushes++
	}
	return append(batch, request{r, f.due})
}

func (f *feed) tell(progress func(string, int64, int64), pass string) {
	if progress == nil {
		return
	}
	done, total := f.source.Progress()
	// Whichever of the limit and the source's end is nearer will stop the run.
	if limit := f.in.Limit; limit > 0 && (total < 0 || float64(f.taken)/float64(limit) > float64(done)/float64(total)) {
		done, total = f.taken, limit
	} else if total < 0 {
		done = f.taken
	}
	progress(pass, done, total)
}

func (f *feed) name() string {
	switch {
	case f.reader == nil:
		return strings.ToLower(f.in.Workload)
	case f.in.Path == "-":
		return "standard input"
	}
	return filepath.Base(f.in.Path)
}

func (f *feed) warnings() []string {
	if f.reader == nil {
		return nil
	}
	return f.reader.Warnings()
}

// withWarnings adds to an error what may be its real cause.
func (f *feed) withWarnings(err error) error {
	for _, warning := range f.warnings() {
		err = fmt.Errorf("%w\n%s%s", err, warningLabel, warning)
	}
	return err
}

func (f *feed) summary() InputSummary {
	s := f.counts
	s.Name, s.FlushEvery = f.name(), f.flushEvery
	if f.reader != nil {
		s.Format, s.Disk, s.Event = f.reader.Format(), f.reader.Disk(), f.reader.Event()
		if at, credible := f.reader.Time(); credible {
			s.TraceSeconds = at.Seconds()
		}
	} else {
		s.Format, s.SpanBytes, s.Seed = "workload", f.in.SpanBytes, f.in.Seed
	}
	if f.files != nil {
		s.Fullness, s.Churn = float64(f.in.Fullness), float64(f.in.Churn)
	}
	return s
}
