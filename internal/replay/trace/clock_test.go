package trace

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestTimesKeepEveryDigit(t *testing.T) {
	for _, c := range []struct {
		text string
		unit timeUnit
		want time.Time
	}{
		{"128166385365934025", inWindowsTicks, time.Unix(12816638536, 593402500)},
		{"1398396860.1680657919", inSeconds, time.Unix(1398396860, 168065791)},
		{"1,25E+3", inMilliseconds, time.Unix(1, 250e6)},
		{"5e-05", inSeconds, time.Unix(0, 50e3)},
		{"0", inSeconds, time.Unix(0, 0)},
		{"1580000000000010", inSeconds, time.Time{}},
		{"1,234.5", inSeconds, time.Time{}},
		{"2024-01-02", inSeconds, time.Time{}},
		{"1e999", inSeconds, time.Time{}},
	} {
		if got := parseTime([]byte(c.text), c.unit); !got.Equal(c.want) {
			t.Errorf("%s is %v, want %v", c.text, got, c.want)
		}
	}
}

func TestOnlyLikelyTimesAreCredible(t *testing.T) {
	for times, want := range map[string]time.Duration{
		"10 12 11 20 19":      10 * time.Second,
		"10 20 10 20":         0, // two recordings
		"10 10 10":            0,
		"0 0.0000001":         0,
		"0 1000000000":        0,
		"10 2024-01-02 20 30": 0,
	} {
		var text strings.Builder
		for _, at := range strings.Fields(times) {
			fmt.Fprintf(&text, "0,8,4096,w,%s\n", at)
		}
		if at, credible := finished(t, text.String(), Options{}).Time(); credible != (want > 0) || credible && at != want {
			t.Errorf("%s: got %v, %t; want %v", times, at, credible, want)
		}
	}
}
