package cleaner

import "slices"

// ranking finds the bands or units with the highest scores. It reuses its memory.
type ranking struct {
	best   []int // best first; of equals, the lowest
	scores []float64
}

// top ranks up to n of the numbers in [from, to), leaving out those that do not score above zero.
func (r *ranking) top(n, from, to int, score func(number int) float64) []int {
	r.best, r.scores = r.best[:0], r.scores[:0]
	floor := 0.0
	for number := from; number < to; number++ {
		s := score(number)
		if s <= floor {
			continue
		}
		i := len(r.scores)
		for i > 0 && r.scores[i-1] < s {
			i--
		}
		r.best, r.scores = slices.Insert(r.best, i, number), slices.Insert(r.scores, i, s)
		if len(r.best) >= n {
			r.best, r.scores, floor = r.best[:n], r.scores[:n], r.scores[n-1]
		}
	}
	return r.best
}
