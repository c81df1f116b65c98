// Package ucache is μCache (Hajkazemi, Abdi and Desnoyers): a written bucket is
// promoted to the cache and overwritten there, until its band is cleaned.
package ucache

import (
	"fmt"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/lru"
	"stld/stl/internal/policy"
	"stld/zbd"
)

const unitBytes = policy.BucketBytes + lru.MemberBytes

type ucache struct {
	policy.Plain
	*policy.Buckets
	recency *lru.List // of units
	marks   policy.Marks
	units   int
	size    int
	copies  bool
}

// New returns the policy.
func New(c *policy.Cache, settings conf.UCache) (policy.Policy, error) {
	size := int(c.Map.BandBlocks())
	if settings.BucketBytes != conf.WholeZone {
		size = min(size, int(settings.BucketBytes/zbd.BlockSize))
	}
	units := min(c.Main.Len()/size, int(c.MemoryBytes/unitBytes))
	if units == 0 {
		return nil, fmt.Errorf("a bucket of %d KiB does not fit in a cache of %d KiB. Lower bucket_size under [cache.ucache]", size*4, c.Main.Len()*4)
	}
	u := &ucache{
		Buckets: policy.NewBuckets(c, int32(size), units), recency: lru.NewList(units),
		marks: policy.Marks{Low: 0.90, High: 0.95}, units: units, size: size, copies: settings.Promotion == "copy",
	}
	u.Taken, u.Released = u.recency.Touch, u.recency.Remove
	return u, nil
}

func (u *ucache) Traits() policy.Traits {
	return policy.Traits{MemoryBytes: int64(u.units) * unitBytes, Slots: u.units * u.size}
}

func (u *ucache) Adopt(e extent.Extent) bool {
	all := true
	for part := range u.Parts(e) {
		all = u.Buckets.Adopt(part) && all
	}
	return all
}

func (u *ucache) Place(start extent.Block, count int32) (extent.Extent, bool) {
	unit, hit := u.Find(start)
	if !hit {
		var ok bool
		if unit, ok = u.Take(start, 0); !ok {
			return extent.Extent{}, false
		}
		if u.copies {
			return u.Extent(unit), true
		}
	}
	u.recency.Touch(unit)
	return u.Extent(unit).Clip(start, start+extent.Block(count)), true
}

func (u *ucache) Load() policy.Load { return u.marks.Load(u.Len()*u.size, u.units*u.size) }

// Next picks the band of the least recently written bucket.
func (u *ucache) Next(bool) policy.Job {
	if u.recency.Len() == 0 {
		return policy.Job{}
	}
	return policy.Clean(u.Band(u.recency.Oldest()))
}
