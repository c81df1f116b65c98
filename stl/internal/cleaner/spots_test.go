package cleaner

import (
	"slices"
	"testing"

	"stld/internal/extent"
)

func TestSpotsAreWhereOneReadSeeksMuch(t *testing.T) {
	const bandBlocks, far, maxSeconds = 4096, 1000, 50 * SeekSeconds
	m, place := extent.New(4, bandBlocks), extent.FirstZoned
	lay := func(start extent.Block, pieces int, count int32, apart extent.Place) {
		for i := range pieces {
			place += apart
			m.Set(extent.Extent{Start: start + extent.Block(i)*extent.Block(count), Count: count, Place: place}, nil)
		}
	}
	lay(0, 256, 16, far)               // many seeks, but few in any MiB
	lay(bandBlocks, 256, 1, 3)         // many pieces, which the head passes in one go
	lay(2*bandBlocks+1000, 64, 4, far) // the spot
	lay(3*bandBlocks-120, 30, 4, far)  // too few
	for _, slice := range []int64{1 << 20, 100} {
		var s Spots
		var found []Job
		for range 20 {
			if job, seconds, ok := s.Next(m, slice, maxSeconds); ok && seconds > maxSeconds {
				found = append(found, job)
			}
		}
		elsewhere := func(j Job) bool {
			return j.Band != 2 || j.From < 2*bandBlocks+1000 || j.To > 2*bandBlocks+1256 || j.To-j.From <= 200
		}
		if len(found) < 2 || slices.ContainsFunc(found, elsewhere) {
			t.Errorf("slices of %d extents found %+v", slice, found)
		}
	}
}
