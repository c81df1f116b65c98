package stl

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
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

// cornered returns a volume with no free zone or segment, as the padding of an earlier release could leave one.
func cornered(t *testing.T) *rig {
	r := fullRig(t, smr, "auto")
	// Copies are appended past the reserve, until every unit is used and full.
	spend := func(target placer.Target, block int64) {
		r.must(r.update(func(tx *zonelog.Tx) error {
			data := make([]byte, blockSize)
			r.must(r.log.Read(data, extent.Block(block)))
			_, err := tx.Reserve()
			r.must(err)
			if tx.Free(target) == 0 {
				target, _, err = tx.ForCompaction()
			}
			if err == nil {
				_, err = tx.Append(target, []blockio.Run{{Start: extent.Block(block), Data: data}})
			}
			return err
		}))
	}
	s, bands := r.tx.Space(), r.size/blockSize/64
	for next := int64(0); s.Zones.Spare()+s.Segments.Spare() > 0 || r.seen().openZones > 0 || r.tx.Free(placer.Small) > 0; next++ {
		spend(placer.Moved, (2+next%(bands-2))*64+next/(bands-2))
	}
	r.settle()
	return r
}

func TestCorneredVolumeIsRescuedAtAStart(t *testing.T) {
	base := cornered(t)
	for zone := range base.tx.Units().Zones {
		if live := base.tx.Space().Live(zone); 0 < live && int(live) <= base.media.CarryBlocks {
			t.Fatalf("the journal alone can take zone %d", zone)
		}
	}
	base.kill()
	for points, stopped := 0, true; stopped; points += pointStep() {
		r := base.fork(uint64(points))
		stopped = r.stopAfter(points, r.open)
		r.cut()
		r.open()
		if r.expectAll(); !stopped {
			for range 300 {
				r.writeBlocks(r.random.Int64N(r.size/blockSize), 1)
			}
			r.drain()
			r.expectAll()
		}
		r.kill()
	}
}

func TestCorneredVolumeTakesTrims(t *testing.T) {
	r := cornered(t)
	if r.rest(); r.tx.Space().Zones.Spare() > 0 {
		t.Fatal("it was not cornered")
	}
	r.trim(0, r.size/2)
	r.fill()
	r.expectAll()
}
