package replay

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// grid is a table of text: a heading, then a row for each result.
type grid [][]string

func (r *Report) results() []Result { return append([]Result{r.Conventional}, r.Policies...) }

// grids returns the main table, and the read cache's if any policy has one.
func (r *Report) grids() []grid {
	main := grid{{"policy", "time", "of conv.", "mean", "p99", "p99.9", "max", "write hits", "rewrites", "write amp."}}
	reads := grid{{"read cache", "size", "hit rate", "RAM hits", "SSD hits", "SSD writes", "SSD hits/write"}}
	for _, p := range r.results() {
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
	if len(reads) == 1 {
		return []grid{main}
	}
	return []grid{main, reads}
}

// WriteTable writes the report for a terminal.
func (r *Report) WriteTable(w io.Writer) error {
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
