package ucache

import (
	"testing"

	"stld/conf"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/policytest"
)

func start(t *testing.T, slots int, bucketBytes int64, promotion string) *policytest.Engine {
	e := policytest.New(t, 0, slots)
	var err error
	if e.Policy, err = New(&e.Cache, conf.UCache{BucketBytes: bucketBytes, Promotion: promotion}); err != nil {
		t.Fatal(err)
	}
	return e
}

func TestPromotionByCopyBringsTheBucket(t *testing.T) {
	e := start(t, 16, 4*4096, "copy")
	e.Blocks(6)
	e.ExpectIn(e.Main, 4, 5, 6, 7)
	slot := e.Slot(5)
	if e.Blocks(5); e.Slot(5) != slot || e.Policy.Load().Used != 4 {
		t.Fatal("the neighbour was not overwritten in place")
	}
}

func TestPromotionByMappingReservesTheBucket(t *testing.T) {
	e := start(t, 8, 4*4096, "map")
	e.Blocks(6, 21, 4)
	e.ExpectIn(e.Main, 4, 6, 21)
	if e.Slot(6)-e.Slot(4) != 2 || e.Write(40, 1) {
		t.Fatal("three blocks in two buckets must fill a cache of two")
	}
}

func TestTheLeastRecentBucketsBandIsCleanedWhole(t *testing.T) {
	e := start(t, 40, 4*4096, "map")
	e.Blocks(100, 200, 300, 304, 308, 100, 204)
	e.ExpectCleaned(2) // though 204 is the newest, and band 3 the fullest
	e.ExpectIn(e.Main, 100, 300, 304, 308)
	e.ExpectCleaned(3, 1)
}

func TestBucketSizes(t *testing.T) {
	for bytes, want := range map[int64]int64{4096: 1, 64 * 4096: 36, conf.WholeZone: 100} {
		e := start(t, 200, bytes, "copy")
		if e.Blocks(199); e.Map.Total().Cached != want {
			t.Errorf("a bucket of %d bytes brought %d blocks, want %d", bytes, e.Map.Total().Cached, want)
		}
	}
	if _, err := New(&policytest.New(t, 0, 50).Cache, conf.UCache{BucketBytes: conf.WholeZone}); err == nil {
		t.Error("a bucket larger than the cache was accepted")
	}
}

func TestItUsesAllOfARealDisksCache(t *testing.T) {
	policytest.ExpectSize(t, 130, func(c *policy.Cache) policy.Policy {
		p, err := New(c, conf.Default("", "").Cache.UCache)
		if err != nil {
			t.Fatal(err)
		}
		return p
	})
}
