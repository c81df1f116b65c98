// Package textfile turns text as editors and spreadsheets save it into UTF-8
// with no byte-order mark and with "\n" ending each line.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"

	"stld/internal/units"
)

const utf8Mark = "\xef\xbb\xbf"

// NewReader decodes r as it is read. UTF-16 of either byte order is known by
// its mark or, without one, by a first character in ASCII. Any other bytes
// pass unchanged. CRLF and a lone CR both end a line.
func NewReader(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	peeked, err := buffered.Peek(len(utf8Mark))
	if err != nil && err != io.EOF {
		return nil, err
	}
	switch head := string(peeked); {
	case head == utf8Mark:
		_, err := buffered.Discard(len(head))
		return &lineEnds{source: buffered}, err
	case len(head) < 2:
	case head[:2] == "\xff\xfe", head[0] != 0 && head[1] == 0:
		return fromUTF16(buffered, unicode.LittleEndian), nil
	case head[:2] == "\xfe\xff", head[0] == 0 && head[1] != 0:
		return fromUTF16(buffered, unicode.BigEndian), nil
	}
	return &lineEnds{source: buffered}, nil
}

// ReadFile returns the decoded text of a file, and refuses more than limit of it.
func ReadFile(path string, limit units.Size) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	r, err := NewReader(f)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(text) > int(limit) {
		return "", fmt.Errorf("%s is larger than %v; check that it is the right file", path, limit)
	}
	return string(text), err
}

func fromUTF16(r io.Reader, order unicode.Endianness) io.Reader {
	return &lineEnds{source: unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(r)}
}

// lineEnds turns each CR into LF, and drops an LF that follows a CR.
type lineEnds struct {
	source  io.Reader
	afterCR bool
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.source.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	kept := p[:0]
	for _, c := range p[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !l.afterCR {
			kept = append(kept, c)
		}
		l.afterCR = c == '\r'
	}
	return len(kept), err
}
