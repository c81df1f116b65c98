package trace

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"regexp"
	"slices"
	"strings"
)

// A dialect is a format as one file spells it.
type dialect struct {
	format    *format
	separator byte
	// order gives the place of each column, and width the fields of a line,
	// once a header has named all the columns.
	order []int
	width int
	// objection is set if a header names the columns otherwise than the format reads them.
	objection string
	// titles are the lines before the first request. They may come again, where
	// files were joined.
	titles  [][]byte
	started bool

	fields, gapped, ordered [maxFields][]byte
}

const maxTitles = 16

// read fills e from a line, and reports whether the format took the line as its
// own. Blank lines, comments, titles and headers leave e empty.
func (d *dialect) read(e *entry, line []byte) bool {
	e.reset(d.format)
	fields := split(d.fields[:0], line, d.separator)
	if len(fields) == 0 {
		return false
	}
	comment := isComment(fields[0])
	if !comment {
		if d.parse(e, line, fields); e.err == nil {
			d.started = d.started || e.hasRequest() || len(e.disk) > 0
			return true
		}
	}
	switch {
	case comment, isFiller(line):
	case slices.ContainsFunc(d.titles, func(title []byte) bool { return bytes.Equal(title, line) }):
	case d.started, looksLikeData(fields):
		return false
	default:
		d.readHeader(fields)
		if len(d.titles) < maxTitles {
			d.titles = append(d.titles, bytes.Clone(line))
		}
	}
	e.reset(d.format)
	return false
}

// A spreadsheet's error values start with # too, but stand for a lost number.
var spreadsheetError = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?])`)

func isComment(text []byte) bool { return text[0] == '#' && !spreadsheetError.Match(text) }

// isFiller knows a rule of dashes, and the Ctrl-Z that ends a DOS file.
func isFiller(line []byte) bool { return len(bytes.Trim(line, "-=+|,; \t\x1a")) == 0 }

func (d *dialect) parse(e *entry, line []byte, fields [][]byte) {
	columns := d.format.columns
	want := max(d.width, len(columns))
	if d.format.gaps && len(fields) < want {
		fields = splitWithGaps(d.gapped[:0], line, d.separator, want)
	}
	if columns != nil && (len(fields) < want || len(fields) > want && !d.format.openEnded) {
		e.err = fmt.Errorf("it has %d values, not %d (%s)", len(fields), want, strings.Join(columns, ", "))
		return
	}
	if d.order != nil {
		for i, place := range d.order {
			d.ordered[i] = fields[place]
		}
		fields = d.ordered[:len(d.order)]
	}
	d.format.parse(e, fields)
}

// maxSampleLines bounds the lines that detection tries.
const maxSampleLines = 256

// detect picks the dialect that reads most of the first lines. A few bad lines
// among them do not hide the format, so that reading can then name them.
func detect(sample []byte, candidates []*format) (*dialect, error) {
	var lines [][]byte
	for line := range sampleLines(sample) {
		if len(lines) < maxSampleLines && !isFiller(bytes.TrimSpace(line)) && !isComment(line) {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		return nil, errors.New("the trace is empty")
	}
	var best *dialect
	var bestScore int
	var tied []string
	for _, f := range candidates {
		for _, separator := range separators {
			switch n := score(&dialect{format: f, separator: separator}, lines); {
			case n > bestScore:
				best, bestScore, tied = &dialect{format: f, separator: separator}, n, []string{f.name}
			case n == bestScore && !slices.Contains(tied, f.name):
				tied = append(tied, f.name)
			}
		}
	}
	switch {
	case best == nil && len(candidates) == 1:
		return &dialect{format: candidates[0], separator: commonest(lines[len(lines)-1])}, nil
	case best == nil:
		return nil, unknownFormat(lines[len(lines)-1], candidates)
	case len(tied) > 1:
		return nil, fmt.Errorf("the trace reads both as %s; choose with --format", strings.Join(tied, " and as "))
	}
	return best, nil
}

func sampleLines(sample []byte) iter.Seq[[]byte] { return bytes.SplitSeq(sample, []byte("\n")) }

// preview yields what the sample's lines say, and leaves d as it is.
func (d dialect) preview(sample []byte) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		var e entry
		for line := range sampleLines(sample) {
			if d.read(&e, line) && e.hasRequest() && !yield(&e) {
				return
			}
		}
	}
}

// unknownFormat gives the objection of each format that has as many columns as the line.
func unknownFormat(line []byte, candidates []*format) error {
	fields := split(nil, line, commonest(line))
	var objections strings.Builder
	for _, f := range candidates {
		if f.columns != nil && len(f.columns) == len(fields) {
			e := entry{format: f}
			if f.parse(&e, fields); e.err != nil {
				fmt.Fprintf(&objections, "\n  as %s, %v", f.name, e.err)
			}
		}
	}
	return fmt.Errorf("no known format reads lines like %.80q; name one with --format (%s) to find the first bad line%s",
		string(line), strings.Join(Formats(), ", "), &objections)
}

// score counts the lines that d reads, and those with a request twice. A header
// with the format's own names breaks a tie.
func score(d *dialect, lines [][]byte) int {
	var e entry
	n := 0
	for _, line := range lines {
		if d.read(&e, line) && len(e.disk)+int(e.Length) > 0 {
			n++
			if e.hasRequest() {
				n++
			}
		}
	}
	if n > 0 && d.order != nil {
		n++
	}
	return n
}

// commonest returns the separator that gives a line most fields.
func commonest(line []byte) byte {
	return slices.MaxFunc(separators, func(a, b byte) int { return len(split(nil, line, a)) - len(split(nil, line, b)) })
}
