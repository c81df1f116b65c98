package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"stld/internal/replay/trace"
)

func (t *Timing) text() string {
	text := "the trace's times"
	if t.BytesPerSecond > 0 {
		text = size(t.BytesPerSecond) + " a second, evenly"
	} else if t.Speed != 1 {
		text += fmt.Sprintf(", at %g times the speed", t.Speed)
	}
	if t.PauseEveryBytes > 0 {
		text += fmt.Sprintf(", with a pause of %s for each %s written", total(t.PauseSeconds), size(t.PauseEveryBytes))
	}
	return text
}

// flag is the one that sets the pace.
func (t *Timing) flag() string {
	if t.BytesPerSecond > 0 {
		return "--rate"
	}
	return "--speed"
}

func (r *Report) timedNotes() []string {
	notes := []string{"Latency counts from when a request was due. Each waits for all before it, which overstates that of a read behind writes or a flush."}
	if plain := r.Conventional.Timed; plain.BehindSeconds == 0 && plain.MaxBehindSeconds >= lateAfter.Seconds() {
		notes = append(notes, fmt.Sprintf("The input has bursts that leave even a conventional disk %s behind. A lower %s spreads them.",
			duration(plain.MaxBehindSeconds), r.Timing.flag()))
	}
	return notes
}

// timedScope ends a heading over the figures of Timed.
func (r *Report) timedScope() string {
	if r.Conventional.Churn != nil {
		return " in the churn"
	}
	return ""
}

// feltKinds are those of which a timed run had any.
func (r *Report) feltKinds() (kinds []trace.Op) {
	for _, kind := range timedKinds {
		if t := r.Conventional.Timed; t != nil && t.of(kind).Requests > 0 {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

func plural(kind trace.Op) string { return english.PluralWord(2, kind.String(), "") }

// timedGrids has a table for each kind of request, and one of the disks' load.
func (r *Report) timedGrids() (grids []grid) {
	if r.Timing == nil {
		return nil
	}
	for _, kind := range r.feltKinds() {
		g, plain := grid{{plural(kind) + r.timedScope(), "requests", "median", "p95", "p99", "max", "p95 of conv."}}, r.Conventional.Timed.of(kind)
		for _, p := range r.results() {
			l := p.Timed.of(kind)
			g = append(g, []string{
				p.Name, humanize.Comma(l.Requests), duration(l.MedianSeconds), duration(l.P95Seconds), duration(l.P99Seconds), duration(l.MaxSeconds),
				times(ratio(l.P95Seconds, plain.P95Seconds)),
			})
		}
		grids = append(grids, g)
	}
	load := grid{{"load" + r.timedScope(), "elapsed", "disk busy", "most behind"}}
	for _, p := range r.results() {
		load = append(load, []string{p.Name, total(p.Timed.ElapsedSeconds), percent(p.Timed.BusyShare), duration(p.Timed.MaxBehindSeconds)})
	}
	return append(grids, load)
}

// behindWarnings names the disks that the input is too fast for.
func (r *Report) behindWarnings() []string {
	var behind []string
	for _, p := range r.results() {
		if p.Timed != nil && p.Timed.BehindSeconds > 0 {
			behind = append(behind, p.Name+" by "+total(p.Timed.BehindSeconds))
		}
	}
	if behind == nil {
		return nil
	}
	return []string{fmt.Sprintf("The requests came faster than they were served, and the run ended behind: %s. "+
		"Such a latency is that of the queue, and grows with the input's length. Lower %s, or compare the speed flat out in a run that is not timed.",
		strings.Join(behind, ", "), r.Timing.flag())}
}

// timedVerdict speaks of the policy whose requests waited least on average.
func (r *Report) timedVerdict() string {
	best := slices.MinFunc(r.Policies, func(a, b Result) int { return cmp.Compare(a.Latency.MeanSeconds, b.Latency.MeanSeconds) })
	var ours, plain []string
	for _, kind := range r.feltKinds() {
		ours = append(ours, duration(best.Timed.of(kind).P95Seconds)+" for "+plural(kind))
		plain = append(plain, duration(r.Conventional.Timed.of(kind).P95Seconds))
	}
	verdict := fmt.Sprintf("With %s, the modelled p95%s is %s. A conventional disk has %s.",
		best.Name, r.timedScope(), english.WordSeries(ours, "and"), english.WordSeries(plain, "and"))
	if len(r.Policies) > 1 {
		verdict += " No other policy here has a lower mean latency."
	}
	return verdict
}
