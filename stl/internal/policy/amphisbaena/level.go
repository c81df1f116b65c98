package amphisbaena

import "stld/internal/extent"

// level is a band's fragmentation level, as it was when the band had so many blocks.
type level struct {
	value  float32
	stored int32 // 0: it must be computed again
}

// level is the paper's equation 3: the share of real data in what a write-back of the band covers.
func (a *amphisbaena) level(band int) float64 {
	l, stored := &a.levels[band], int32(a.cache.Map.Usage(band).Stored)
	if stored == a.cache.Map.BandBlocks() {
		return 1
	}
	if l.stored != stored {
		*l = level{a.measure(band), stored}
	}
	return float64(l.value)
}

// measure takes the end of the band's last block in a zone for the paper's write pointer. If all victims lie
// past it, the write-back covers from there to the last of them. Else it covers the band from its start.
func (a *amphisbaena) measure(band int) float32 {
	m := a.cache.Map
	start := m.Start(band)
	pointer, firstVictim, end := start, m.Start(band+1), start
	var stored, data, victims extent.Block // data is what is stored below end
	for e := range m.Range(start, m.Start(band+1)) {
		if !e.Place.Stored() {
			continue
		}
		if !e.Place.Cached() {
			stored += extent.Block(e.Count)
			pointer, end, data = e.End(), e.End(), stored
			continue
		}
		for part, unit := range a.lfb.Parts(e) {
			stored += extent.Block(part.Count)
			if unit >= 0 {
				victims += extent.Block(part.Count)
				firstVictim, end, data = min(firstVictim, part.Start), part.End(), stored
			}
		}
	}
	switch {
	case victims == 0:
		return 0
	case firstVictim >= pointer:
		return float32(victims) / float32(end-pointer)
	}
	return float32(data) / float32(end-start)
}
