package units

import (
	"strings"
	"testing"

	"github.com/BurntSushi/toml"
	"github.com/spf13/pflag"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{
		"256MiB": 256 << 20, "256M": 256 << 20, " 256 mib ": 256 << 20, "256\u00a0Mi": 256 << 20,
		"1.5G": 3 << 29, ".5k": 512, "15TB": 15e12, "256mb": 256e6,
		"0": 0, "4096": 4096, "4_096 bytes": 4096, "512B": 512,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseSizeNamesTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"": "not a size", "M": "not a size", "-1M": "no sign", "1,5G": "comma", "4 blocks": "not a size",
		"1.5": "add a unit", "8E": "too large", "99999999999999999999": "too large",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseSize(%q): %v, want %q", text, err, want)
		}
	}
}

func TestStringIsExact(t *testing.T) {
	for size, want := range map[Size]string{0: "0", 4097: "4097", 256 << 20: "256MiB", 3 << 29: "1536MiB", 15e12: "15TB"} {
		if back, err := ParseSize(size.String()); size.String() != want || back != size || err != nil {
			t.Errorf("%d prints as %s and reads back as %d, %v; want %s", size, size, back, err, want)
		}
	}
}

func TestSizeAsFlagAndSetting(t *testing.T) {
	var got struct{ Flag, Text, Number Size }
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Var(&got.Flag, "size", "")
	if err := flags.Parse([]string{"--size", "1k"}); err != nil {
		t.Fatal(err)
	}
	if _, err := toml.Decode("text = '2k'\nnumber = 512", &got); err != nil {
		t.Fatal(err)
	}
	if got.Flag != 1024 || got.Text != 2048 || got.Number != 512 {
		t.Errorf("got %+v", got)
	}
}
