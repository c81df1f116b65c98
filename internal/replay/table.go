package replay

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// grid is a table of text: a heading, then a row for each result.
type grid [][]string

func (r *Report) results() []Result { return append([]Result{r.Conventional}, r.Policies...) }

// grids returns the tables that have any rows.
func (r *Report) grids() []grid {
	spent := "time"
	if r.Timing != nil {
		spent = "busy"
	}
	main := grid{{"policy", spent, "of conv.", "mean", "p99", "p99.9", "max", "write hits", "rewrites", "write amp."}}
	reads := grid{{"read cache", "size", "hit rate", "RAM hits", "SSD hits", "SSD writes", "SSD hits/write"}}
	fill := grid{{"fill", spent, "of conv.", "MB/s", "max", "write amp."}}
	churn := grid{append([]string{"churn"}, fill[0][1:]...)}
	idle := grid{{"idle", "pauses", "offered", "busy", "slept", "written"}}
	for _, p := range r.results() {
		fill, churn = fill.withPhase(p.Name, p.Fill), churn.withPhase(p.Name, p.Churn)
		if i := p.Idle; i != nil {
			idle = append(idle, []string{
				p.Name, humanize.Comma(i.Pauses), total(i.OfferedSeconds), total(i.BusySeconds), humanize.Comma(i.Slept), size(i.DeviceWrittenBytes),
			})
		}
		l := p.Latency
		row := []string{
			p.Name, total(p.Seconds), times(p.OfConventional),
			duration(l.MeanSeconds), duration(l.P99Seconds), duration(l.P999Seconds), duration(l.MaxSeconds),
		}
		if p.Work == nil {
			main = append(main, append(row, "-", "-", "-"))
			continue
		}
		main = append(main, append(row, percent(p.WriteHitRate), humanize.Comma(p.ZoneRewrites), times(p.WriteAmplification)))
		if c := p.ReadCache; c != nil {
			reads = append(reads, []string{
				p.Name, size(c.SizeBytes), percent(c.HitRate),
				humanize.Comma(c.RAMHits), humanize.Comma(c.SSDHits), humanize.Comma(c.SSDWrites), figure(c.HitsPerSSDWrite),
			})
		}
	}
	return slices.DeleteFunc(append(r.timedGrids(), main, fill, churn, idle, reads), func(g grid) bool { return len(g) == 1 })
}

func (g grid) withPhase(name string, p *Phase) grid {
	if p == nil {
		return g
	}
	speed := ratio(float64(p.WrittenBytes)/1e6, p.Seconds)
	return append(g, []string{name, total(p.Seconds), times(p.OfConventional), figure(speed), duration(p.MaxSeconds), times(p.WriteAmplification)})
}

// WriteWarnings writes each warning as a paragraph.
func (r *Report) WriteWarnings(w io.Writer) error {
	for _, warning := range r.Warnings {
		if _, err := fmt.Fprintf(w, "%s%s\n\n", warningLabel, warning); err != nil {
			return err
		}
	}
	return nil
}

// WriteTable writes the report for a terminal.
func (r *Report) WriteTable(w io.Writer) error {
	if err := r.WriteWarnings(w); err != nil {
		return err
	}
	var text strings.Builder
	for _, f := range r.facts() {
		fmt.Fprintf(&text, "%-10s%s\n", f.Label, f.Text)
	}
	for _, g := range r.grids() {
		text.WriteString("\n" + g.String())
	}
	_, err := fmt.Fprintf(w, "%s\n%s\n", &text, strings.Join(r.notes(), "\n"))
	return err
}

// String sets the names to the left, and the figures to the right.
func (g grid) String() string {
	widths := make([]int, len(g[0]))
	for _, row := range g {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var text strings.Builder
	for _, row := range g {
		fmt.Fprintf(&text, "%-*s", widths[0], row[0])
		for i, cell := range row[1:] {
			fmt.Fprintf(&text, "  %*s", widths[i+1], cell)
		}
		text.WriteByte('\n')
	}
	return text.String()
}
