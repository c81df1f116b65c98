package replay

import (
	"fmt"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// frame is a chart's size, and the edges of its plot, in the units of its SVG.
type frame struct{ Width, Height, Left, Right, Top, Bottom float64 }

var (
	wide = frame{Width: 1000, Height: 340, Left: 76, Right: 976, Top: 10, Bottom: 314}
	half = frame{Width: 490, Height: 160, Left: 56, Right: 466, Top: 10, Bottom: 136}
)

// axis maps values from low to high onto 0 to 1.
type axis struct {
	low, high   float64
	logarithmic bool
	marks       []float64
	label       func(float64) string
}

// linearAxis starts at 0, and has up to 6 marks at round values.
func linearAxis(high float64, label func(float64) string) axis {
	a := axis{high: max(high, 1e-3), label: label}
	unit := math.Pow(10, math.Floor(math.Log10(a.high/5)))
	step := 10 * unit
	for _, factor := range []float64{5, 2, 1} {
		if a.high/(factor*unit) < 6 {
			step = factor * unit
		}
	}
	for i := 0.0; i*step <= a.high*1.0001; i++ {
		a.marks = append(a.marks, i*step)
	}
	return a
}

// logAxis runs between the powers of ten round low and high, and marks each.
func logAxis(low, high float64, label func(float64) string) axis {
	last := int(math.Ceil(math.Log10(max(high, low))))
	first := min(last-1, int(math.Floor(math.Log10(low)+1e-9)))
	a := axis{low: math.Pow10(first), high: math.Pow10(last), logarithmic: true, label: label}
	for power := first; power <= last; power++ {
		a.marks = append(a.marks, math.Pow10(power))
	}
	return a
}

// place puts a value between two edges. One that is off the axis lands on an edge.
func (a axis) place(value, from, to float64) float64 {
	value = min(max(value, a.low), a.high)
	share := (value - a.low) / (a.high - a.low)
	if a.logarithmic {
		share = math.Log(value/a.low) / math.Log(a.high/a.low)
	}
	return math.Round(10*(from+share*(to-from))) / 10
}

func (a axis) ticks(from, to float64) (ticks []tick) {
	for _, mark := range a.marks {
		ticks = append(ticks, tick{a.place(mark, from, to), a.label(mark)})
	}
	return ticks
}

func roundDuration(seconds float64) string {
	if seconds > 0 && seconds < 0.9995 {
		return fmt.Sprintf("%.3g ms", seconds*1000)
	}
	return humanize.Commaf(math.Round(seconds*10)/10) + " s"
}

func roundPercent(share float64) string { return humanize.FtoaWithDigits(share*100, 6) + "%" }

type tick struct {
	At    float64
	Label string
}

type spot struct{ x, y float64 }

// curve is a line, or the area below one.
type curve struct {
	Points, Colour, Dashes string
	Filled                 bool
}

// chart is the geometry of one plot, for page.html to draw.
type chart struct {
	frame
	Title          string
	XTicks, YTicks []tick
	Curves         []curve
	x, y           axis
}

func newChart(title string, f frame, x, y axis) chart {
	return chart{frame: f, Title: title, XTicks: x.ticks(f.Left, f.Right), YTicks: y.ticks(f.Bottom, f.Top), x: x, y: y}
}

func (c *chart) points(spots []spot) string {
	var text strings.Builder
	for _, s := range spots {
		fmt.Fprintf(&text, "%g,%g ", c.x.place(s.x, c.Left, c.Right), c.y.place(s.y, c.Bottom, c.Top))
	}
	return text.String()
}

func (c *chart) line(spots []spot, colour, dashes string) {
	c.Curves = append(c.Curves, curve{Points: c.points(spots), Colour: colour, Dashes: dashes})
}

func (c *chart) area(spots []spot, colour string) {
	if len(spots) > 0 {
		base := []spot{{spots[len(spots)-1].x, 0}, {spots[0].x, 0}}
		c.Curves = append(c.Curves, curve{Points: c.points(spots) + c.points(base), Colour: colour, Filled: true})
	}
}
