package replay

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"stld/internal/units"
	"stld/zbd"
)

const modelledNotice = "All times are modelled, for a 7200 rpm disk that serves one request at a time. None was measured on a real drive."

const warningLabel = "Warning: "

var zeroDecimals = strings.NewReplacer(".00 ", " ", ".0 ", " ")

func size(bytes int64) string { return zeroDecimals.Replace(humanize.IBytesN(uint64(bytes), 3)) }

// figure gives three digits, or all those of a larger whole number.
func figure(x float64) string {
	decimals := 0
	if x > 0 {
		decimals = min(3, max(0, 2-int(math.Floor(math.Log10(x*1.0005)))))
	}
	return strconv.FormatFloat(x, 'f', decimals, 64)
}

func duration(seconds float64) string {
	if seconds < 0.9995 {
		return figure(seconds*1000) + " ms"
	}
	return figure(seconds) + " s"
}

// total is the time of a whole run, to a tenth of a second at least.
func total(seconds float64) string {
	if seconds < 100 {
		return duration(seconds)
	}
	return humanize.FormatFloat("#,###.#", seconds) + " s"
}

func counted(n int64, thing string) string {
	return humanize.Comma(n) + " " + english.PluralWord(int(min(n, 2)), thing, "")
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// times is a ratio, which is 0 when there was nothing to divide by.
func times(factor float64) string {
	if factor == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2fx", factor)
}

// fact is a line of a report's heading.
type fact struct{ Label, Text string }

func (r *Report) facts() []fact {
	in, d := r.Input, r.Disk
	source := fmt.Sprintf("%s (%s)", printable(in.Name), in.Format)
	if in.Fullness > 0 {
		source = fmt.Sprintf("%s (built in; fills %v of %s, then churns %v; seed %d)", in.Name, units.Share(in.Fullness), size(in.SpanBytes), units.Share(in.Churn), in.Seed)
	} else if in.SpanBytes > 0 {
		source = fmt.Sprintf("%s (built in; over %s, seed %d)", in.Name, size(in.SpanBytes), in.Seed)
	} else if in.Disk != "" {
		source = fmt.Sprintf("%s (%s, disk %s)", printable(in.Name), in.Format, printable(in.Disk))
	}
	if in.Event != "" {
		source += ", by its " + in.Event + " events, which show requests after merging"
	}
	if in.TraceSeconds > 0 {
		source += ", recorded over " + total(in.TraceSeconds)
	}
	requests := fmt.Sprintf("%s (%s), %s (%s), ", counted(in.Reads, "read"), size(in.ReadBytes), counted(in.Writes, "write"), size(in.WrittenBytes))
	if in.Trims > 0 {
		requests += counted(in.Trims, "trim") + ", "
	}
	if requests += counted(in.Flushes, "flush"); in.FlushEvery > 0 {
		requests += " (one added for every " + counted(in.FlushEvery, "write") + ")"
	}
	disk := fmt.Sprintf("%s: %s conventional and %s sequential zones of %s", humanize.Bytes(uint64(d.SizeBytes)),
		humanize.Comma(int64(d.Conventional)), humanize.Comma(int64(d.Sequential)), size(d.ZoneBytes))
	if d.ZoneCapacityBytes < d.ZoneBytes {
		disk += ", with a capacity of " + size(d.ZoneCapacityBytes)
	}
	volume := size(d.VolumeBytes) + ", full at the start"
	if d.Empty {
		volume = size(d.VolumeBytes) + ", empty at the start"
	}
	if d.Compact {
		volume += "; untouched zones are dropped"
	}
	cache := size(d.ConventionalCacheBytes) + " in the conventional zones"
	if d.askedCacheBytes > 0 && d.askedCacheBytes/zbd.BlockSize != d.ConventionalCacheBytes/zbd.BlockSize {
		cache += fmt.Sprintf(" (this disk's metadata does not allow the %s asked for)", size(d.askedCacheBytes))
	}
	if ssd := "an SSD of " + size(d.CacheDeviceBytes); d.ConventionalCacheBytes == 0 {
		cache = ssd
	} else if d.CacheDeviceBytes > 0 {
		cache = ssd + ", and " + cache
	}
	facts := []fact{{"Input", source}, {"Requests", requests}}
	if r.Timing != nil {
		facts = append(facts, fact{"Pace", r.Timing.text()})
	}
	return append(facts, fact{"Disk", disk}, fact{"Volume", volume}, fact{"Cache", cache})
}

// printable keeps a name from a trace from driving a terminal.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if strconv.IsPrint(r) {
			return r
		}
		return '\uFFFD'
	}, name)
}

// notes say how to read the figures.
func (r *Report) notes() []string {
	notes := []string{modelledNotice}
	if r.Disk.CacheDeviceBytes > 0 {
		notes = append(notes, "A policy's time is the sum of the disk's and a modelled SATA SSD's.")
	}
	if r.Timing != nil {
		notes = append(notes, r.timedNotes()...)
	}
	if r.Conventional.Idle != nil {
		notes = append(notes, "Work in the pauses counts in the write amplification, but in no time other than the idle table's.")
	}
	for _, p := range r.Policies {
		if p.ZoneRewrites > 0 {
			return notes
		}
	}
	if r.Input.Writes > 0 && !r.Disk.Empty {
		notes = append(notes, "No zone was rewritten, so the cost of cleaning does not show. Try a longer input, a smaller --cache-size, or --compact.")
	}
	return notes
}
