package textfile

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	const want = "a\n\nµ\n"
	for name, saved := range map[string]string{
		"clean":              want,
		"BOM":                utf8Mark + want,
		"CRLF":               "a\r\n\r\nµ\r\n",
		"CR":                 "a\r\rµ\r",
		"UTF-16LE with CRLF": "\xff\xfea\x00\r\x00\n\x00\n\x00\xb5\x00\n\x00",
		"UTF-16BE":           "\xfe\xff\x00a\x00\n\x00\n\x00\xb5\x00\n",
		"UTF-16LE, no mark":  "a\x00\n\x00\n\x00\xb5\x00\n\x00",
		"UTF-16BE, no mark":  "\x00a\x00\n\x00\n\x00\xb5\x00\n",
	} {
		for _, source := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
			r, err := NewReader(source)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(r); string(got) != want || err != nil {
				t.Errorf("%s from %T: %q, %v", name, source, got, err)
			}
		}
	}
}

func TestReadFileKeepsToItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "text")
	for _, text := range []string{"", "a", "abcd", "abcde"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := ReadFile(path, 4)
		if fits := len(text) <= 4; fits != (err == nil) || fits && got != text {
			t.Errorf("%q read as %q, %v", text, got, err)
		}
	}
}
