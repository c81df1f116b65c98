package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"

	"stld/internal/textfile"
	"stld/internal/units"
)

// maxLineBytes bounds a line, and the sample from which the format is detected.
const maxLineBytes = 64 * units.KiB

// input is the lines of a trace, whatever its compression and encoding.
type input struct {
	raw  countingReader
	text *bufio.Reader
	line int64 // the number of the last one read
}

type countingReader struct {
	source io.Reader
	bytes  int64
}

func (c *countingReader) Read(p []byte) (int, error) {
	n, err := c.source.Read(p)
	c.bytes += int64(n)
	return n, err
}

// start prepares to read source, and returns its first lines without using them up.
func (in *input) start(source io.Reader) (sample []byte, err error) {
	in.raw.source = source
	buffered := bufio.NewReaderSize(&in.raw, maxLineBytes)
	magic, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	source = buffered
	if bytes.HasPrefix(magic, []byte("\x1f\x8b")) {
		if source, err = gzip.NewReader(buffered); err != nil {
			return nil, explain(err)
		}
	}
	if source, err = textfile.NewReader(source); err != nil {
		return nil, explain(err)
	}
	in.text = bufio.NewReaderSize(source, maxLineBytes)
	sample, err = in.text.Peek(maxLineBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, explain(err)
	}
	if bytes.IndexByte(sample[:min(len(sample), 512)], 0) >= 0 {
		return nil, errors.New("the trace is neither text nor gzipped text; unpack any other archive first, and pass blktrace's own files through blkparse")
	}
	if end := bytes.LastIndexByte(sample, '\n'); err == nil && end >= 0 {
		sample = sample[:end]
	}
	return sample, nil
}

// next returns a line that is valid until the following call, or io.EOF.
func (in *input) next() ([]byte, error) {
	line, err := in.text.ReadSlice('\n')
	in.line++
	switch {
	case err == nil:
		return line[:len(line)-1], nil
	case errors.Is(err, io.EOF) && len(line) > 0:
		return line, nil
	case errors.Is(err, io.EOF):
		return nil, io.EOF
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, fmt.Errorf("line %d is longer than %v; a trace has one request a line", in.line, units.Size(maxLineBytes))
	}
	return nil, fmt.Errorf("line %d: %w", in.line, explain(err))
}

func explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the gzip data is cut short; copy the file again, or pipe in what zcat can read")
	}
	return fmt.Errorf("cannot read the trace: %w", err)
}
