package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Share is a part of a whole, which is 1. A *Share is a pflag.Value.
type Share float64

var sharePattern = regexp.MustCompile(`^(\d{1,6}(?:\.\d+)?|\.\d+)[\s\p{Zs}]*(%?)$`)

// Set reads "80%" or "0.8". It refuses a bare number above 1, which could mean either.
func (s *Share) Set(text string) error {
	if parts := sharePattern.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		n, err := strconv.ParseFloat(parts[1], 64)
		isPercent := parts[2] != ""
		if err == nil && isPercent {
			*s = Share(n / 100)
			return nil
		} else if err == nil && n <= 1 {
			*s = Share(n)
			return nil
		}
	}
	return fmt.Errorf("%q is not a share; write it like 80%% or 0.8", text)
}

// String gives a percentage.
func (s Share) String() string { return fmt.Sprintf("%.6g%%", 100*float64(s)) }

// Type names the value in a flag's help.
func (*Share) Type() string { return "share" }
