package stl

import "testing"

// TestReadCacheWithLongLines gives the read cache so little memory that its blocks share lines.
func TestReadCacheWithLongLines(t *testing.T) {
	for _, readPolicy := range []string{"wec", "lru"} {
		r := fullRig(t, hybrid, "auto")
		r.close()
		r.settings.ReadCache.SizeBytes, r.settings.ReadCache.Policy, r.settings.Cache.MemoryLimitBytes = 128*blockSize, readPolicy, 1500
		r.open()
		if r.readCache.LineBlocks() < 8 {
			t.Fatalf("%+v", r.readCache.LineBlocks())
		}
		for range 3000 {
			block, count := r.random.Int64N(200), 1+r.random.Int64N(20)
			switch r.random.IntN(40) {
			case 0:
				r.writeBlocks(block, count)
			case 1:
				r.trim(block*blockSize, count*blockSize)
			case 2: // the read cache has the last blocks of the device
				r.cache.Flip(r.cache.Size()/blockSize-1-r.random.Int64N(int64(r.readCache.Span().Len())), 77)
			default:
				r.expect(block*blockSize, count*blockSize)
			}
			r.step(false)
		}
		if s := r.Stats(); s.ReadSSDHits < s.ReadLookups/10 || s.ReadRAMHits == 0 || s.LostBytes > 0 {
			t.Fatalf("%s: %+v", readPolicy, s)
		}
	}
}
