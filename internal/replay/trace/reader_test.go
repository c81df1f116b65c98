package trace

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// Each sample holds these requests, sampleGap apart, with a space between its fields.
var (
	sampleRequests = []Request{{Write, 51200, 4096}, {Read, 1<<32 + 512, 1024}}
	samples        = []struct{ format, text string }{
		{"msr", "128166000000000001 web 0 Write 51200 4096 7\n128166000020000001 web 0 Read 4294967808 1024 9\n"},
		{"blkparse", "8,0 1 1 0.01 77 Q WS 100 + 8 [dd]\n8,0 1 2 0.02 77 D WS 100 + 8 [dd]\n8,0 1 3 2.01 77 Q RA 8388609 + 2 [dd]\n"},
		{"blkparse", "8,0 1 1 0.01 77 D WS 100 + 8 [dd]\n8,0 1 2 0.02 77 C WS 100 + 8 [0]\n8,0 1 3 2.01 77 D RA 8388609 + 2 [dd]\n"},
		{"blkparse", "8,0 1 1 0.01 77 C WS 100 + 8 [0]\n8,0 1 2 2.01 77 C RA 8388609 + 2 [0]\n"},
		{"fio", "fio version 2 iolog\n/f add\n/f open\n/f write 51200 4096\n/f wait 2000000 0\n/f read 4294967808 1024\n/f close\n"},
		{"fio", "fio version 3 iolog\n1 /f add\n2 /f open\n3 /f write 51200 4096\n2000003 /f read 4294967808 1024\n2000005 /f close\n"},
		{"spc", "0 100 4096 w 0.01\n0 8388609 1024 r 2.01 extra\n"},
		{"disksim", "0.5 0 100 8 0\n2000.5 0 8388609 2 1\n"},
		{"disksim", "7000 0 100 8 0\n2000007000 0 8388609 2 1\n"},
		{"cloudphysics", "version time op size lbn\n1 5633 2a 4096 100\n1 2005633 28 1024 8388609\n"},
		{"cloudphysics", "lbn size note op time version\n100 4096 a 2a 5633 1\n8388609 1024 b 28 2005633 1\n"},
		{"nexus", "100 8 4096 5 1400000001.000000001 1.2 1.3 1.4\n8388609 2 1024 4 1400000003.000000001 2.2 2.3 2.4\n"},
		{"tencent", "1538000000 100 8 1 1063\n1538000002 8388609 2 0 1063\n"},
		{"systor", "Timestamp Response IOType LUN Offset Size\n1456000000.1 0.0007 W 2 51200 4096\n1456000002.1 0.001 R 2 4294967808 1024\n"},
		{"alibaba", "7 W 51200 4096 1580000000000010\n7 R 4294967808 1024 1580000002000010\n"},
		{"alibaba", "timestamp device_id length offset opcode\n1580000000000010 7 4096 51200 W\n1580000002000010 7 1024 4294967808 R\n"},
	}
)

const sampleGap = 2 * time.Second

func drain(source Source) ([]Request, error) {
	var requests []Request
	for {
		request, err := source.Next()
		if errors.Is(err, io.EOF) {
			return requests, nil
		} else if err != nil {
			return requests, err
		}
		requests = append(requests, request)
	}
}

func readAll(text string, options Options) ([]Request, error) {
	r, err := NewReader(strings.NewReader(text), "t", options)
	if err != nil {
		return nil, err
	}
	return drain(r)
}

// finished returns a reader that has read all of text.
func finished(t *testing.T, text string, options Options) *Reader {
	t.Helper()
	r, err := NewReader(strings.NewReader(text), "t", options)
	if err == nil {
		_, err = drain(r)
	}
	if err != nil {
		t.Fatalf("%.300q with %+v: %v", text, options, err)
	}
	return r
}

func wantRequests(t *testing.T, text string, options Options, want ...Request) {
	t.Helper()
	if got, err := readAll(text, options); err != nil || !slices.Equal(got, want) {
		t.Errorf("%.300q with %+v: got %v, %v; want %v", text, options, got, err, want)
	}
}

func gzipped(t *testing.T, text string) string {
	t.Helper()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := io.WriteString(w, text)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return packed.String()
}

func TestEverySpellingOfEveryFormat(t *testing.T) {
	for _, sample := range samples {
		text := sample.text
		utf16, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		spellings := []string{
			text, "\ufeff" + text, utf16, gzipped(t, text), gzipped(t, utf16),
			strings.ToUpper(text), strings.ToLower(text), strings.TrimSpace(text),
			strings.ReplaceAll(text, "\n", "\r\n"),
			strings.ReplaceAll(text, "\n", "\n \n# note 1 2\n"),
			"Trace of 2024-01-02\nwhen what where\n---\n" + text,
			`"` + strings.NewReplacer(" ", `","`, "\n", "\"\n\"").Replace(strings.TrimSpace(text)) + `"`,
			strings.NewReplacer(" ", ";", ".", ",", "\n", ";;\n;;\n").Replace(text),
		}
		for _, separator := range []string{",", " , ", ";", "|", "\t", "\t\t"} {
			spellings = append(spellings, strings.ReplaceAll(text, " ", separator))
		}
		for _, spelling := range spellings {
			wantRequests(t, spelling, Options{}, sampleRequests...)
			wantRequests(t, spelling, Options{Format: strings.ToUpper(sample.format)}, sampleRequests...)
			r := finished(t, spelling, Options{})
			if at, credible := r.Time(); at != sampleGap || !credible || r.Warnings() != nil || r.Format() != sample.format {
				t.Errorf("%q: read as %s, over %v (%t), with the warnings %q", spelling, r.Format(), at, credible, r.Warnings())
			}
		}
		wantRequests(t, text+text, Options{}, slices.Repeat(sampleRequests, 2)...)
	}
}

func TestFlushesAndTrims(t *testing.T) {
	flush := Request{Op: Flush}
	wantRequests(t, `Input file sda.blktrace.0 added
  8,0 0 1 0.1 9  Q FWS [jbd2/sda1-8]
  8,0 0 2 0.2 9  Q FWFS 8 + 8 [jbd2/sda1-8]
  8,0 0 0 0.2 0  m   N cfq9 "insert
  8,0 0 3 0.3 9  Q  DS 16 + 4194304 [fstrim]
  8,0 0 4 0.4 9  Q   R 36 (12 00 00 00 24 00 ..) [scsi_id]
  8,0 0 5 0.5 9  Q   N [smartd]
  8,0 0 6 0.6 9  Q WSM 24 + 1 [Web Content]
  8,0 0 7 0.7 9  Q WBS 32 + 1 [kjournald]
fstrim (9)
CPU0 (sda):
 Reads Queued:           0,        0KiB	 Writes Queued:           3,        5KiB
 Read depth:             0        	 Write depth:             1
 IO unplugs:             0        	 Timer unplugs:           0

Throughput (R/W): 0KiB/s / 7KiB/s
Events (sda): 7 entries
Skips: 0 forward (0 -   0.0%)
`, Options{Disk: "8:0"},
		flush, flush, Request{Write, 4096, 4096}, flush, Request{Trim, 8192, 1 << 31}, Request{Write, 12288, 512},
		flush, Request{Write, 16384, 512}, flush)
	wantRequests(t, "/f trim 0 512\n/f sync 512 0\n/f write 512 0\n/f datasync\n", Options{}, Request{Trim, 0, 512}, flush, flush)
}

func TestSystorLeavesValuesOut(t *testing.T) {
	const text = "1.1,,W,2,512,1024\n1.2,,,2,0,512\n1.3,0.1,R,2,1024,512\n"
	for _, spelling := range []string{
		text, "Timestamp,Response,IOType,LUN,Offset,Size\n" + text,
		strings.ReplaceAll(text, ",", "\t"), strings.ReplaceAll(text, "\n", ",,\n"), strings.Replace(text, ",,", `,"",`, 1),
		"Size,Offset,LUN,IOType,Timestamp,Response\n1024,512,2,W,1.1,\n512,1024,2,R,1.3,0.1\n",
	} {
		wantRequests(t, spelling, Options{}, Request{Write, 512, 1024}, Request{Read, 1024, 512})
	}
}

const (
	goodLine  = "1,web,0,Write,0,512,1\n"
	twoDisks  = goodLine + "2,web,1,Read,512,512,1\n3,web,1,Read,1024,512,1\n"
	ambiguous = "5 0 16 1 1\n"
)

func TestOptionsSettleWhatIsOpen(t *testing.T) {
	wantRequests(t, twoDisks, Options{Disk: "WEB_1"}, Request{Read, 512, 512}, Request{Read, 1024, 512})
	wantRequests(t, ambiguous, Options{Format: "disksim"}, Request{Read, 8192, 512})
	wantRequests(t, ambiguous, Options{Format: "tencent"}, Request{Write, 0, 8192})
}

func TestErrorsNameTheCause(t *testing.T) {
	const listed = ":\n  \"web_1\": 2 requests\n  \"web_0\": 1 request"
	var manyDisks strings.Builder
	for i := range maxCountedDisks + 1 {
		fmt.Fprintf(&manyDisks, "%d,0,512,w,0\n", i)
	}
	packed := gzipped(t, strings.Repeat(goodLine, 10000))
	for _, c := range []struct {
		text    string
		options Options
		want    string
	}{
		{"\n\n", Options{}, "empty"},
		{"hello\nworld\n", Options{}, `like "world"; name one with --format`},
		{"1;web;0;Write;1.024;512;1", Options{}, `as msr, the offset "1.024"`},
		{goodLine + "#DIV/0!,web,0,Write,0,512,1", Options{}, "line 2 "},
		{"/f add\n/f write x 512\n/f write 0 512\n", Options{}, "line 2 "},
		{"\x07\x74\x61\x65\x00\x00", Options{}, "neither text nor"},
		{packed[:len(packed)-20], Options{}, "cut short"},
		{ambiguous, Options{}, "both as disksim and as tencent; choose with --format"},
		{goodLine, Options{Format: "csv"}, "--format takes msr, "},
		{goodLine, Options{Format: "tencent"}, "line 1 does not read as tencent: it has 7 values"},
		{twoDisks, Options{}, "has 2 disks; choose one with --disk" + listed},
		{twoDisks + "x\n", Options{}, "has 2 disks before line 4"},
		{twoDisks, Options{Disk: "2"}, `no disk "2"; give --disk one of these` + listed},
		{manyDisks.String(), Options{}, "has over 10000 disks"},
		{"1,5,2a,512,0\n", Options{Disk: "0"}, "leave out --disk"},
		{"1,web,0,Write,x,512,1\n" + goodLine, Options{}, `line 1 does not read as msr: the offset "x"`},
		{"title\r\n\r\n" + goodLine + "oops\n", Options{}, "line 4 "},
		{goodLine + "1,web,0,Write,,512,1", Options{}, "line 2 does not read as msr: it has 6 values"},
		{goodLine + "1,web,0,Erase,0,512,1", Options{}, "neither read nor write"},
		{goodLine + "1,web,0,Write,-512,512,1", Options{}, "plain digits"},
		{goodLine + "1,web,0,Write,8.000,512,1", Options{}, "plain digits"},
		{goodLine + "1,web,0,Write,18446744073709551616,512,1", Options{}, "above the limit"},
		{goodLine + "1,web,0,Write,0,1073741825,1", Options{}, "above the limit of 1073741824"},
		{goodLine + strings.Repeat("1", maxLineBytes+1), Options{}, "line 2 is longer than 64KiB"},
		{"8,0 0 1 0.1 9 G W 8 + 8 [dd]\n", Options{}, "no requests among its Q, D or C events"},
		{"8,0 0 1 0.1 9 D W 8 + 8 [dd]\n8,0 0 2 0.2 9 D W 16 + 2", Options{}, "line 2 "},
		{"1.1,0.1,W,2,0,512\n1.2,0.1,W,2,,512\n", Options{}, `line 2 does not read as systor: the offset "" is missing`},
		{"1.1,0.1,W,2,0,512\n,0.1,W,2,0,512\n", Options{}, `line 2 does not read as systor: the time ""`},
		{"1580000000000010,W,4096,4096,7\n", Options{}, "as alibaba, the device"},
		{"7,1,4096000000,8192,1580000000000250\n", Options{}, "no known format"},
		{"0.5 0 512 4096 0\n1.5 0 512 4194304 0\n", Options{}, "above the limit of 2097152; mend or remove the line, or choose another --format, --offset-unit or --length-unit"},
		{goodLine, Options{LengthUnit: "512"}, "--length-unit takes bytes, "},
		{"8,0 0 1 0.1 9 Q W 8 + 8 [dd]\n8,0 0 2 0.2 9 Q W 16 + 2", Options{}, "line 2 "},
		{"/f add\n/f write 0 512\n/f write\n", Options{}, "line 3 "},
	} {
		_, err := readAll(c.text, c.options)
		if err == nil || !strings.Contains(err.Error(), c.want) || len(err.Error()) > 1000 {
			t.Errorf("%.80q: got %.1100v, want %s", c.text, err, c.want)
		}
	}
}

func TestProgressCountsTheFile(t *testing.T) {
	const size = int64(20000 * len(goodLine))
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte(strings.Repeat(goodLine, 20000)), 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := Open(path, Options{})
	if err != nil {
		t.Fatal(err)
	}
	early, _ := r.Progress()
	_, err = drain(r)
	if done, total := r.Progress(); early > size/2 || done != size || total != size || err != nil {
		t.Errorf("progress went from %d to %d of %d, %v; the file has %d bytes", early, done, total, err, size)
	}
	if err := r.Close(); err != nil || r.Format() != "msr" || r.Disk() != "web_0" {
		t.Errorf("read disk %s of %s: %v", r.Disk(), r.Format(), err)
	}
}

func FuzzRequestsStayInBounds(f *testing.F) {
	for _, sample := range samples {
		f.Add(sample.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		reader, err := NewReader(strings.NewReader(text), "t", Options{})
		if err != nil {
			return
		}
		var before time.Duration
		for r, err := reader.Next(); err == nil; r, err = reader.Next() {
			at, _ := reader.Time()
			if !isInside(r, MaxEndBytes) || at < before {
				t.Errorf("got %v at %v, after %v", r, at, before)
			}
			before = at
		}
	})
}

func isInside(r Request, end int64) bool {
	if r.Op == Flush {
		return r == Request{Op: Flush}
	}
	return r.Offset >= 0 && r.Length > 0 && r.Length <= end-r.Offset && (r.Op == Trim || r.Length <= MaxTransferBytes)
}

// endless repeats its text.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.text[e.at:])
	e.at = (e.at + n) % len(e.text)
	return n, nil
}

func BenchmarkReader(b *testing.B) {
	for name, line := range map[string]string{
		"msr":      "128166000000000000,host,0,Write,1234567168,4096,1500\n",
		"blkparse": "  8,0    1     1234     1.000001000  4321  Q   W 1234567168 + 8 [writer]\n",
	} {
		b.Run(name, func(b *testing.B) {
			r, err := NewReader(&endless{text: strings.Repeat(line, 1000)}, name, Options{})
			b.ReportAllocs()
			for err == nil && b.Loop() {
				_, err = r.Next()
			}
			if err != nil {
				b.Fatal(err)
			}
		})
	}
}
