package cleaner

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/space"
)

// Picker chooses what to clean. The lists that it returns are valid until its next call.
type Picker struct {
	ranking ranking
	// treated says what has been done to each band since a client last changed it.
	treated []treatment
}

type treatment uint8

const (
	untreated treatment = iota
	merged
	filled
)

// NewPicker returns the picker of a volume.
func NewPicker(bands int) *Picker { return &Picker{treated: make([]treatment, bands)} }

// batch is how many of n units share a pass over the map. More would go stale before their turn.
func batch(n int) int { return min(max(n/256, 1), 64) }

// A unit counts in full once clients have written dyingUnits of its size since one of its blocks died.
const dyingUnits = 4

// worth is highest for the unit that waiting would make cheaper most slowly: one that has little left
// to copy, of an age at which little dies. Where files die at random, that is simply the emptiest.
// One whose blocks are dying right now counts for less, since the rest may follow.
func worth(c space.Candidate) float64 {
	capacity := float64(c.Capacity)
	gain := (capacity - float64(c.Live)) * min(1, 0.25+float64(c.Quiet)/capacity/dyingUnits)
	return gain * gain / (float64(c.Live) + capacity/64) / c.Risk
}

// Zones returns the zones to compact next, of those that would free at least minGain blocks.
func (p *Picker) Zones(s *space.Space, layout *ondisk.Units, minGain int32) []int {
	return p.ranking.top(batch(layout.FirstSegment()), 0, layout.FirstSegment(), gaining(s, minGain, worth))
}

// Emptiest returns the one such zone that has the least to move.
func (p *Picker) Emptiest(s *space.Space, layout *ondisk.Units, minGain int32) []int {
	return p.ranking.top(1, 0, layout.FirstSegment(), gaining(s, minGain, func(c space.Candidate) float64 { return 1 / float64(1+c.Live) }))
}

// Oldest returns the one such zone that was written first.
func (p *Picker) Oldest(s *space.Space, layout *ondisk.Units, minGain int32) []int {
	return p.ranking.top(1, 0, layout.FirstSegment(), gaining(s, minGain, func(c space.Candidate) float64 { return float64(1 + c.Order) }))
}

// gaining scores the closed units that would free at least minGain blocks, and gives the others 0.
func gaining(s *space.Space, minGain int32, score func(space.Candidate) float64) func(unit int) float64 {
	return func(unit int) float64 {
		c, closed := s.Candidate(unit)
		if !closed || c.Capacity-c.Live < minGain {
			return 0
		}
		return score(c)
	}
}

// Segments returns the segments to evict next. What stays longest is what is still dying fastest: the newest.
func (p *Picker) Segments(s *space.Space, layout *ondisk.Units) []int {
	return p.ranking.top(min(max(s.Segments.Size/32, 1), 64), layout.FirstSegment(), layout.Count(), func(unit int) float64 {
		c, closed := s.Candidate(unit)
		if !closed {
			return 0
		}
		return float64(1+c.Age) * float64(c.Capacity) / float64(c.Live+c.Capacity/8)
	})
}

// Changed says that a client has written or trimmed blocks of a band.
func (p *Picker) Changed(band int) { p.treated[band] = untreated }

// Merged says that a job is done.
func (p *Picker) Merged(job Job) {
	if job.Keeps == nil {
		p.treated[job.Band] = merged
	}
	if job.Fill {
		p.treated[job.Band] = filled
	}
}

// fillCost weighs a block of zeros, which is written and then takes the space of a trimmed one.
const fillCost = 4

// savings returns what merging a band saves for each block moved: as it is, and with its holes filled.
func (p *Picker) savings(m *extent.Map, band int) (plain, fill float64) {
	const overheadBlocks = 1024
	u := m.Usage(band)
	moved := 2*u.Stored + min(overheadBlocks, int64(m.BandBlocks()))
	if p.treated[band] < merged && u.Seeks > 1 {
		plain = float64(u.Seeks-1) / float64(moved)
	}
	if p.treated[band] < filled && u.Extents > 2 {
		fill = float64(u.Extents-2) / float64(moved+fillCost*(int64(m.BandBlocks())-u.Stored))
	}
	return plain, fill
}

// Bands appends the merges that shrink the map most for their cost. Only with mayFill do some fill their holes with zeros.
func (p *Picker) Bands(jobs []Job, m *extent.Map, mayFill bool) []Job {
	best := p.ranking.top(min(batch(m.Bands()), 32), 0, m.Bands(), func(band int) float64 {
		plain, fill := p.savings(m, band)
		if mayFill {
			return max(plain, fill)
		}
		return plain
	})
	for _, band := range best {
		plain, fill := p.savings(m, band)
		jobs = append(jobs, Job{Band: band, Fill: mayFill && fill > 1.5*plain})
	}
	return jobs
}
