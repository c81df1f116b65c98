// Package units reads sizes as people type them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes. A *Size is a pflag.Value and a TOML value.
type Size int64

// Binary multiples, untyped so that they suit any integer.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

// A comma is left out on purpose: "1,500M" is 1.5 MiB to some people and 1500 MiB to others.
var sizePattern = regexp.MustCompile(`^(\d+(?:_\d+)*(?:\.\d+)?|\.\d+)[\s\p{Zs}]*([kmgtpe]i?b?|b|bytes?)?$`)

// ParseSize reads a size such as 4096, 256MiB, "256 mib" or 1.5G. K, M, G and
// T alone are binary, like KiB; kB, MB, GB and TB are decimal. A fraction of a
// byte is dropped.
func ParseSize(text string) (Size, error) {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		return 0, fmt.Errorf("%q is not a size; write it like 4096, 256MiB or 1.5G, with no sign or comma", text)
	}
	number, unit := strings.ReplaceAll(parts[1], "_", ""), parts[2]
	if unit == "" || unit[0] == 'b' {
		if strings.Contains(number, ".") {
			return 0, fmt.Errorf("%q is not a whole number of bytes; add a unit, as in 1.5GiB", text)
		}
		unit = ""
	} else if len(unit) == 1 {
		unit += "i"
	}
	n, err := humanize.ParseBytes(number + unit)
	if err != nil || n > math.MaxInt64 {
		return 0, fmt.Errorf("%q is too large; a size is below 8EiB", text)
	}
	return Size(n), nil
}

// String gives the shortest exact form with a whole number, which ParseSize reads back.
func (s Size) String() string {
	best := strconv.FormatInt(int64(s), 10)
	count := s
	for _, unit := range []struct {
		bytes Size
		name  string
	}{{TiB, "TiB"}, {GiB, "GiB"}, {MiB, "MiB"}, {KiB, "KiB"}, {1e12, "TB"}, {1e9, "GB"}, {1e6, "MB"}} {
		if s%unit.bytes == 0 && s/unit.bytes < count {
			count = s / unit.bytes
			best = strconv.FormatInt(int64(count), 10) + unit.name
		}
	}
	return best
}

// Set stores the size that text gives.
func (s *Size) Set(text string) error {
	n, err := ParseSize(text)
	if err == nil {
		*s = n
	}
	return err
}

// Type names the value in a flag's help.
func (*Size) Type() string { return "size" }

// UnmarshalTOML stores a size given as a string, or as a number of bytes.
func (s *Size) UnmarshalTOML(value any) error { return s.Set(fmt.Sprint(value)) }
