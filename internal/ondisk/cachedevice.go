package ondisk

import (
	"errors"
	"fmt"

	"stld/internal/retry"
	"stld/metadata"
)

// minCacheBlocks is the least that is worth calling a cache device: 1 MiB.
const minCacheBlocks = 256

// AddCache makes d.Cache the cache device of the volume on d.Zoned, which has
// none. Without force it refuses a device that holds anything.
func AddCache(d Disks, store metadata.Store, force bool) error {
	bare := d
	bare.Cache = nil
	if m, err := newMedia(bare); err == nil && m.identify() == nil && m.super.CacheBlocks > 0 {
		return fmt.Errorf("%s already has a %w (%s). Remove that one first, with stlctl cache remove", d.ZonedName, ErrCacheDevice, m.super.CacheID)
	}
	s, err := Recover(bare, store)
	if err != nil {
		return err
	}
	if err := s.Frozen(); err != nil {
		return err
	}
	s.Cache = retry.NewDisk(d.Cache)
	s.cache = cacheRegion(s.Cache)
	if s.cache.blocks < minCacheBlocks {
		return fmt.Errorf("the %w %s has less than 1 MiB. Use a larger one", ErrCacheDevice, d.CacheName)
	}
	if what, err := s.contents(&s.cache); !force && (what != "" || err != nil) {
		return occupied(d.CacheName, what, err)
	}
	s.super.CacheID, s.super.CacheBlocks = newID(), s.cache.blocks
	s.super.Generation++
	if err := errors.Join(s.cache.eraseSuperblocks(), s.eraseSignatures(&s.cache)); err != nil {
		return fmt.Errorf("wiping %s: %w", d.CacheName, err)
	}
	if err := s.writeCacheLabel(s.last.Stamp); err != nil {
		return err
	}
	if err := s.flush(s.Cache); err != nil {
		return err
	}
	return s.writeSuperblocks()
}

// RemoveCache parts a volume from its cache device, which must have been drained.
func RemoveCache(d Disks, store metadata.Store) error {
	s, err := Recover(d, store)
	if err != nil {
		return err
	}
	if err := s.CanRemoveCache(); err != nil {
		return err
	}
	for e := range s.Map.All() {
		if e.Place.Cached() && int(e.Place)+int(e.Count) > s.ConventionalSlots {
			return fmt.Errorf("the %w %s still holds block %d. Drain it first", ErrCacheDevice, d.CacheName, e.Start)
		}
	}
	s.super.CacheID, s.super.CacheBlocks = ID{}, 0
	s.super.Generation++
	if err := s.writeSuperblocks(); err != nil {
		return err
	}
	if err := s.cache.eraseHead(); err != nil {
		return fmt.Errorf("erasing the label of %s: %w", d.CacheName, err)
	}
	return s.flush(s.Cache)
}

// CanRemoveCache says why the volume cannot part with a cache device, or returns nil.
func (m *Media) CanRemoveCache() error {
	switch {
	case m.Cache == nil:
		return fmt.Errorf("%s has no %w to remove", m.ZonedName, ErrCacheDevice)
	case m.OnCache:
		return fmt.Errorf("%s has too few conventional zones, so its map lives on the %w and it cannot do without one. "+
			"To replace that device, copy it whole to one at least as large", m.ZonedName, ErrCacheDevice)
	}
	return nil
}
