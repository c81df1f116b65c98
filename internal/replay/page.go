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
	Timed           bool
	Bars            []barChart
	Distributions   []chart
}

// barChart compares one figure of every result.
type barChart struct {
	Title, Text string
	Bars        []bar
}

type bar struct {
	Name, Colour, Label string
	Percent             float64
}

// pageRow is one result: its key, and its charts over time.
type pageRow struct {
	Name, Colour, Dashes string
	Latency, Fill        *chart
}

// WriteHTML writes the report as one page, which needs no script and no other file.
func (r *Report) WriteHTML(w io.Writer) error {
	layout, err := template.New("page").Parse(pageText)
	if err != nil {
		return err
	}
	results := r.results()
	var longest float64
	for _, result := range results {
		longest = max(longest, result.Latency.MaxSeconds)
	}
	latencies := logAxis(floorSeconds, longest, roundDuration)
	p := page{Title: printable(r.Input.Name), Warnings: r.Warnings, Facts: r.facts(), Notes: r.notes(), Grids: r.grids(), Timed: r.Timing != nil}
	for i, result := range results {
		row := pageRow{Name: result.Name, Colour: conventionalColour}
		if i > 0 {
			row.Colour = palette[(i-1)%len(palette)]
			row.Dashes = [...]string{"", "7 3", "2 3", "9 3 2 3"}[(i-1)/len(palette)%4]
		}
		row.plot(result, latencies)
		p.Rows = append(p.Rows, row)
	}
	if p.Timed {
		p.compareTimed(r, latencies)
	} else {
		p.Verdict = r.verdict()
		p.addBars("Modelled time", "For the whole input, and as a multiple of a conventional disk's. Shorter is better.",
			results, func(r Result) float64 { return r.Seconds }, total)
		p.addDistribution("requests", r.Input.requests(), latencies, results, func(r Result) []Bin { return r.Distribution })
	}
	return layout.Execute(w, p)
}

func (p *page) compareTimed(r *Report, latencies axis) {
	p.Verdict = r.timedVerdict()
	for _, kind := range r.feltKinds() {
		what := plural(kind) + r.timedScope()
		p.addBars("Modelled p95 of "+what, "From when each was due, and as a multiple of a conventional disk's. Shorter is better.",
			r.results(), func(r Result) float64 { return r.Timed.of(kind).P95Seconds }, duration)
		p.addDistribution(what, r.Conventional.Timed.of(kind).Requests, latencies, r.results(), func(r Result) []Bin { return r.Timed.of(kind).Distribution })
	}
	p.addBars("Disk busy"+r.timedScope(), "The share of the modelled time in which the disk worked, cleaning in the gaps too.",
		r.results(), func(r Result) float64 { return r.Timed.BusyShare }, percent)
}

// addBars takes the results in the order of the rows, as does addDistribution.
func (p *page) addBars(title, text string, results []Result, value func(Result) float64, label func(float64) string) {
	var most float64
	for _, result := range results {
		most = max(most, value(result))
	}
	c := barChart{Title: title, Text: text}
	for i, result := range results {
		v := value(result)
		b := bar{Name: result.Name, Colour: p.Rows[i].Colour, Label: label(v), Percent: math.Round(1000*ratio(v, most)) / 10}
		if multiple := ratio(v, value(results[0])); multiple > 0 {
			b.Label += " · " + times(multiple)
		}
		c.Bars = append(c.Bars, b)
	}
	p.Bars = append(p.Bars, c)
}

func (p *page) addDistribution(what string, requests int64, latencies axis, results []Result, bins func(Result) []Bin) {
	shares := logAxis(max(floorShare, 1/float64(requests)), 1, roundPercent)
	c := newChart("Share of the "+what+" that took longer than each latency", wide, latencies, shares)
	for i, result := range results {
		c.line(slowerShares(bins(result)), p.Rows[i].Colour, p.Rows[i].Dashes)
	}
	p.Distributions = append(p.Distributions, c)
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
	clock := linearAxis(began, roundDuration)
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
