package replay

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
)

//go:embed page.html
var pageText string

// palette stays distinct under the common kinds of colour blindness.
var palette = []string{"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7b5ea7", "#a6761d"}

const (
	conventionalColour = "#8a929c"
	// Latencies below this are drawn at it: they are those of a cache in RAM.
	floorSeconds = 1e-4
	floorShare   = 1e-7
)

// page is what page.html shows.
type page struct {
	Title, Verdict  string
	Facts           []fact
	Warnings, Notes []string
	Grids           []grid
	Rows            []pageRow
	Distribution    chart
}

// pageRow is one result: its bar, and its charts over time.
type pageRow struct {
	Name, Colour, Dashes string
	Time                 string
	BarPercent           float64
	Latency, Fill        *chart
}

// WriteHTML writes the report as one page, which needs no script and no other file.
func (r *Report) WriteHTML(w io.Writer) error {
	layout, err := template.New("page").Parse(pageText)
	if err != nil {
		return err
	}
	results := r.results()
	var slowest, longest float64
	for _, result := range results {
		slowest, longest = max(slowest, result.Seconds), max(longest, result.Latency.MaxSeconds)
	}
	latencies := logAxis(floorSeconds, longest, roundDuration)
	p := page{
		Title: printable(r.Input.Name), Verdict: r.verdict(), Warnings: r.Warnings, Facts: r.facts(), Notes: r.notes(), Grids: r.grids(),
		Distribution: newChart("Share of the requests that took longer than each latency", wide, latencies,
			logAxis(max(floorShare, 1/float64(r.Input.requests())), 1, roundPercent)),
	}
	for i, result := range results {
		row := pageRow{
			Name: result.Name, Colour: conventionalColour, BarPercent: math.Round(1000*ratio(result.Seconds, slowest)) / 10,
			Time: fmt.Sprintf("%s · %s", total(result.Seconds), times(result.OfConventional)),
		}
		if i > 0 {
			row.Colour = palette[(i-1)%len(palette)]
			row.Dashes = [...]string{"", "7 3", "2 3", "9 3 2 3"}[(i-1)/len(palette)%4]
		}
		row.plot(result, latencies)
		p.Distribution.line(slowerShares(result.Distribution), row.Colour, row.Dashes)
		p.Rows = append(p.Rows, row)
	}
	return layout.Execute(w, p)
}

func (r *Report) verdict() string {
	best := slices.MinFunc(r.Policies, func(a, b Result) int { return cmp.Compare(a.Seconds, b.Seconds) })
	verdict := fmt.Sprintf("%s needs %s of modelled time, where a conventional disk needs %s.", best.Name, total(best.Seconds), total(r.Conventional.Seconds))
	if len(r.Policies) > 1 {
		verdict += " No other policy here needs less."
	}
	return verdict
}

func (row *pageRow) plot(result Result, latencies axis) {
	var means, peaks []spot
	fills := []spot{{0, 0}}
	began := 0.0
	for _, p := range result.Timeline {
		fills = append(fills, spot{p.Seconds, p.CacheFill})
		if p.Seconds > began {
			means = append(means, spot{began, p.MeanSeconds}, spot{p.Seconds, p.MeanSeconds})
			peaks = append(peaks, spot{began, p.MaxSeconds}, spot{p.Seconds, p.MaxSeconds})
		}
		began = p.Seconds
	}
	clock := linearAxis(result.Seconds, roundDuration)
	row.Latency = new(newChart("Latency of "+row.Name+" over time", half, clock, latencies))
	row.Latency.area(peaks, row.Colour)
	row.Latency.line(means, row.Colour, "")
	if result.Work != nil {
		row.Fill = new(newChart("Cache fill of "+row.Name+" over time", half, clock, linearAxis(1, roundPercent)))
		row.Fill.area(fills, row.Colour)
		row.Fill.line(fills, row.Colour, "")
	}
}

// slowerShares is the staircase of the share of requests that are slower than each latency.
func slowerShares(bins []Bin) (steps []spot) {
	var total int64
	for _, bin := range bins {
		total += bin.Requests
	}
	slower := total
	steps = append(steps, spot{0, 1})
	for _, bin := range bins {
		steps = append(steps, spot{bin.UpToSeconds, ratio(slower, total)}, spot{bin.UpToSeconds, ratio(slower-bin.Requests, total)})
		slower -= bin.Requests
	}
	// What is quicker than the axis shows would be a line down its edge.
	for len(steps) > 1 && steps[1].x <= floorSeconds {
		steps = steps[1:]
	}
	return steps
}
