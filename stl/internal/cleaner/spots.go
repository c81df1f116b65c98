package cleaner

import (
	"cmp"
	"slices"

	"stld/internal/extent"
)

// spotBlocks, 1 MiB, is a large read. Spots are judged a quarter of that apart.
const spotBlocks = 256

// Spots goes round the map, and finds places where one read needs many seeks, such as a file system's directories.
// The bound on all the map's seeks does not see them, since they are a small part of it.
type Spots struct {
	at extent.Block
	// last is the extents before at in its band, as they were then.
	last, sorted []extent.Extent
}

// Next looks at about so many extents, and returns the merge of the first spot whose seeks take more than some seconds.
func (s *Spots) Next(m *extent.Map, extents int64, maxSeconds float64) (job Job, seconds float64, found bool) {
	step := extent.Block(min(spotBlocks, m.BandBlocks()) / 4)
	for bands := m.Bands(); bands > 0 && extents > 0; bands-- {
		band, judgeAt := m.Band(s.at), s.at
		from, to := s.at, m.Start(band+1)
		if s.at = to % m.Blocks(); from == m.Start(band) {
			s.last = s.last[:0]
		}
		for e := range m.Range(from, to) {
			if e.Start >= judgeAt {
				if judgeAt = e.Start + step; extents <= 0 || s.seekSeconds() > maxSeconds {
					s.at = e.Start
					break
				}
			}
			if extents--; e.Place.Stored() {
				s.last = append(s.last, e)
			}
		}
		if seconds = s.seekSeconds(); seconds > maxSeconds {
			job = Job{Band: band, From: s.last[0].Start, To: s.last[len(s.last)-1].End()}
			s.last = s.last[:0]
			return job, seconds, true
		}
	}
	return job, 0, false
}

// seekSeconds keeps the extents that one read could reach beside the newest, and estimates its seeks. It takes them in the disk's order.
func (s *Spots) seekSeconds() (seconds float64) {
	if len(s.last) == 0 {
		return 0
	}
	from := s.last[len(s.last)-1].Start - spotBlocks
	s.last = slices.DeleteFunc(s.last, func(e extent.Extent) bool { return e.End() <= from })
	s.sorted = append(s.sorted[:0], s.last...)
	slices.SortFunc(s.sorted, func(a, b extent.Extent) int { return cmp.Compare(a.Place, b.Place) })
	before := extent.Extent{Place: extent.None}
	for _, e := range s.sorted {
		seconds += ReadSeconds(before, e.First(0))
		before = e
	}
	return seconds
}
