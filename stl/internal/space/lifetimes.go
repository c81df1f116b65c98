package space

import (
	"cmp"
	"math"
	"math/bits"
)

const (
	// ageClasses each span a doubling of age. The first holds all that is younger than a 64th of the zones.
	ageClasses, youngestShare = 10, 64
	// memoryShare of the zones is how much clients write until a death counts for a third of what it did.
	memoryShare = 0.5
	// priorDeaths, in zones, are assumed for each age at the mean rate, so that a few real ones decide nothing.
	priorDeaths = 2
)

// lifetimes measures how fast data of each age dies. Time is in blocks that clients have written.
type lifetimes struct {
	// deaths are blocks, and exposure is live blocks times time.
	deaths, exposure [ageClasses]float64
	// risks are the rates of death, over the mean one.
	risks   [ageClasses]float64
	sampled int64
}

func (s *Space) zoneBlocks() int64 { return int64(s.layout.Sectors(0)) }

func (s *Space) ageClass(u *unit) int {
	young := max(1, int64(s.layout.Zones)*s.zoneBlocks()/youngestShare)
	return min(ageClasses-1, bits.Len64(uint64(max(0, s.clock-u.born)/young)))
}

// sample brings the risks up to date, at a cost that does not grow with the disk.
func (s *Space) sample() {
	all, l := int64(s.layout.Zones)*s.zoneBlocks(), &s.lifetimes
	elapsed := s.clock - l.sampled
	if elapsed < all/(4*youngestShare) {
		return
	}
	l.sampled = s.clock
	for number := range s.layout.FirstSegment() {
		u := &s.units[number]
		l.exposure[s.ageClass(u)] += float64(u.live) * float64(elapsed)
	}
	deaths, exposure, fade := 0.0, 0.0, math.Exp(-float64(elapsed)/(memoryShare*float64(all)))
	for class := range ageClasses {
		l.deaths[class], l.exposure[class] = fade*l.deaths[class], fade*l.exposure[class]
		deaths, exposure = deaths+l.deaths[class], exposure+l.exposure[class]
	}
	prior := priorDeaths * float64(s.zoneBlocks())
	for class := range ageClasses {
		l.risks[class] = (l.deaths[class] + prior) / (l.exposure[class]*deaths/max(exposure, 1) + prior)
	}
}

// Risk is how fast data of a unit's age dies, over the mean of all ages. It is 1 where files die at random.
func (s *Space) Risk(number int) float64 {
	return cmp.Or(s.lifetimes.risks[s.ageClass(&s.units[number])], 1)
}
