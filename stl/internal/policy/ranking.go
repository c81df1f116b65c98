package policy

import "slices"

// Ranking finds the bands with the highest scores. It reuses its memory.
type Ranking struct {
	Bands  []int // best first; of equals, the lowest
	Scores []float64
}

// Top ranks up to n of the bands below count, leaving out those that do not score above zero.
func (r *Ranking) Top(n, count int, score func(band int) float64) []int {
	r.Bands, r.Scores = r.Bands[:0], r.Scores[:0]
	floor := 0.0
	for band := range count {
		s := score(band)
		if s <= floor {
			continue
		}
		i := len(r.Scores)
		for i > 0 && r.Scores[i-1] < s {
			i--
		}
		r.Bands, r.Scores = slices.Insert(r.Bands, i, band), slices.Insert(r.Scores, i, s)
		if len(r.Bands) >= n {
			r.Bands, r.Scores, floor = r.Bands[:n], r.Scores[:n], r.Scores[n-1]
		}
	}
	return r.Bands
}
