package stl

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
)

// Rule 8, where it is hardest: a full volume has so many small zones that each has about one free block,
// and every flush pads one away. Migrated volumes have fewer spare zones, and their data takes less space than its copies.
func TestFullVolumeAlwaysMakesProgress(t *testing.T) {
	first, seeds := fromEnv(t, "STLD_SEED", 1), fromEnv(t, "STLD_SEEDS", 6)
	for seed := first; seed < first+seeds; seed++ {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(seed, 4))
			zoneBlocks := 40 + 8*random.Int64N(4)
			zones := int(zoneBlocks) * (3 + random.IntN(8))
			s := shape{zones: strings.Repeat("c", max(4+random.IntN(2)*zones/32, int(1-seed%2)*zones/16)) + strings.Repeat("s", zones), zoneBlocks: zoneBlocks}
			r := blankRig(t, s, "auto", random)
			t.Logf("STLD_SEED=%d: %d zones of %d blocks", seed, zones, zoneBlocks)
			if seed%2 == 0 {
				r.formatOld()
			} else {
				r.format()
			}
			r.open()
			defer r.kill()
			r.fill()
			compactions := int64(0)
			for range 3 {
				for block := random.Int64N(zoneBlocks); block < r.size/blockSize; block += zoneBlocks {
					r.writeBlocks(block, 1)
					r.flush()
				}
				r.drain()
				if compactions += r.Stats().Compactions; random.IntN(2) == 0 {
					r.cut()
					r.open()
				}
			}
			if r.expectAll(); compactions == 0 {
				t.Fatalf("%+v", r.Stats())
			}
		})
	}
}
