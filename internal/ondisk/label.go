package ondisk

import (
	"errors"
	"fmt"
	"sort"

	"stld/zbd"
)

// label is a copy of the superblock on the device that does not hold the
// journal. Its stamp rises with the commits, so a device that has been put back
// from an older copy is found out.
//
// On a cache device it is two blocks, rewritten before each commit that follows
// a write to that device; the record repeats the stamp. On a drive without
// conventional zones it is appended, after each commit, to one of the first two
// zones in turn; the stamp is the record's number. Both zones hold a label, so
// either may be lost.
type label struct {
	stamp   uint64
	zones   [labelZones]int
	current int   // of zones
	written int64 // bytes in the current zone
	block   []byte
}

func (m *Media) encodeLabel(stamp uint64, blocks int, on zbd.Disk) []byte {
	if m.label.block == nil {
		m.label.block = zbd.Buffer(cacheLabelBlocks * blockSize)
	}
	s := m.super
	s.Role, s.Stamp, m.label.stamp = roleLabel, stamp, stamp
	s.encode(m.label.block[:blockSize], on.Size())
	copy(m.label.block[blockSize:], m.label.block)
	return m.label.block[:blocks*blockSize]
}

func (m *Media) writeCacheLabel(stamp uint64) error {
	if err := m.cache.write(m.encodeLabel(stamp, cacheLabelBlocks, m.Cache), 0); err != nil {
		return fmt.Errorf("writing the label of %s: %w", m.CacheName, err)
	}
	return nil
}

func (m *Media) cacheMissing() error {
	return fmt.Errorf("%s keeps data on a %w (%s), and the settings name none. Set cache.device to it",
		m.ZonedName, ErrCacheDevice, m.super.CacheID)
}

// checkCache makes sure that found, which was read from the cache device, is ours.
func (m *Media) checkCache(found superblock, err error) error {
	switch {
	case err != nil:
		return fmt.Errorf("%s is not the %w of %s: it has no label that can be read (%w). Set cache.device to the device labelled %s",
			m.CacheName, ErrCacheDevice, m.ZonedName, err, m.super.CacheID)
	case found.Volume != m.Volume || found.CacheID != m.super.CacheID:
		return fmt.Errorf("%s is the wrong %w: it is %s of volume %s, and %s needs %s of volume %s. Correct cache.device",
			m.CacheName, ErrCacheDevice, found.CacheID, found.Volume, m.ZonedName, m.super.CacheID, m.Volume)
	case m.cache.blocks < m.super.CacheBlocks:
		return fmt.Errorf("the %w %s has shrunk below %d bytes. Put the whole device back", ErrCacheDevice, m.CacheName, m.super.CacheBlocks*blockSize)
	}
	return nil
}

func (m *Media) readCacheLabel() error {
	switch {
	case m.Cache == nil && m.super.CacheBlocks == 0:
		return nil
	case m.Cache == nil:
		return m.cacheMissing()
	case m.super.CacheBlocks == 0:
		return fmt.Errorf("%s is not yet the %w of %s. Add it with stlctl cache add, or take cache.device out of the settings",
			m.CacheName, ErrCacheDevice, m.ZonedName)
	}
	var best superblock
	failure := errMagic
	block := zbd.Buffer(blockSize)
	for at := range min(cacheLabelBlocks, m.cache.blocks) {
		if m.cache.read(block, at) != nil {
			continue
		}
		if s, err := decodeSuperblock(block); err == nil && s.Stamp >= best.Stamp {
			best, failure = s, nil
		}
	}
	m.label.stamp = best.Stamp
	if err := m.checkCache(best, failure); err != nil {
		return err
	}
	return m.checkOwned(&m.cache, [2]int64{0, 1})
}

// openHome finds the superblocks on the cache device, for the label that the zones gave.
func (m *Media) openHome() error {
	if m.Cache == nil {
		return m.cacheMissing()
	}
	m.cache.blocks = min(m.cache.blocks, m.super.CacheBlocks) // it may have grown
	s, agree, err := readSuperblocks(&m.cache)
	if err == nil && s.Volume == m.Volume && (s.OnCache != 1 || s.CacheBlocks != m.super.CacheBlocks) {
		err = errors.New("it is laid out for another disk")
	}
	if err := m.checkCache(s, err); err != nil {
		return err
	}
	m.use(s)
	if agree {
		return nil
	}
	m.staleSuper = true
	return m.checkOwned(&m.cache, m.cache.superblocks())
}

// findLabelZones picks the first two sequential zones.
func (m *Media) findLabelZones() bool {
	n := 0
	for zone := 0; zone < len(m.Zones) && n < labelZones; zone++ {
		if m.Zones[zone].Condition != zbd.Conventional {
			m.label.zones[n] = zone
			n++
		}
	}
	return n == labelZones
}

func (m *Media) readZoneLabel() (best superblock, failure error) {
	failure = ErrUnformatted
	if !m.findLabelZones() {
		return best, failure
	}
	block := zbd.Buffer(blockSize)
	read := func(zone int, at int) (superblock, error) {
		if _, err := m.Zoned.ReadAt(block, int64(zone)*m.Zoned.Geometry().ZoneBytes+int64(at)*blockSize); err != nil {
			return superblock{}, err
		}
		return decodeSuperblock(block)
	}
	for i, zone := range m.label.zones {
		written, capacity := m.Zones[zone].WrittenBytes, m.Zones[zone].CapacityBytes
		if m.Zones[zone].Condition == zbd.ReadOnly { // it shows no write pointer, and takes no more
			written = capacity
		}
		if written < blockSize {
			continue
		}
		last := lastLabel(int(written/blockSize), func(at int) bool { _, err := read(zone, at); return err == nil })
		for _, at := range [...]int{0, last} {
			s, err := read(zone, at)
			if errors.Is(err, ErrNewer) {
				return best, err
			}
			// Of two equal labels, the one whose zone has room is the later.
			later := s.Stamp > best.Stamp || s.Stamp == best.Stamp && (failure != nil || written < capacity)
			if err == nil && s.Role == roleLabel && s.OnCache == 1 && later {
				best, failure = s, nil
				m.label.stamp, m.label.current, m.label.written = s.Stamp, i, written
			}
		}
	}
	return best, failure
}

// maxTornLabels is how many labels in a row power cuts may have left unreadable.
const maxTornLabels = 4

// lastLabel finds the last sector that has a label, or else 0. A zone that was finished has none at its end.
func lastLabel(sectors int, isLabel func(at int) bool) int {
	ended := func(from int) bool {
		for at := from; at < min(sectors, from+maxTornLabels+1); at++ {
			if isLabel(at) {
				return false
			}
		}
		return true
	}
	switch {
	case isLabel(sectors - 1):
		return sectors - 1
	case ended(0):
		return 0
	}
	return max(0, sort.Search(sectors, ended)-1)
}

// labelKept reports, after a flush, whether the drive has kept the last label that it acknowledged.
func (m *Media) labelKept() bool {
	var report [1]zbd.Zone
	_, err := m.Zoned.ReportZones(m.label.zones[m.label.current], report[:])
	return err == nil && report[0].WrittenBytes >= m.label.written
}

// leaveRoomForLabel finishes zones until the drive lets the label's be active. A
// power cut may have taken back a finish, and kept the write that it made room for.
func (m *Media) leaveRoomForLabel() error {
	room := m.Zoned.Geometry().MaxActive - 1
	for zone := 0; zone < len(m.Zones) && m.OnCache && m.Zoned.Geometry().MaxActive > 0; zone++ {
		z := &m.Zones[zone]
		if z.Condition != zbd.Opened && z.Condition != zbd.Closed || zone == m.label.zones[m.label.current] {
			continue
		}
		if room--; room >= 0 && !m.IsLabel(zone) {
			continue
		}
		if err := m.Zoned.FinishZone(zone); err != nil {
			return fmt.Errorf("finishing zone %d of %s: %w", zone, m.ZonedName, err)
		}
		// WrittenBytes stays, so that Missing still sees a zone that is too short.
		z.Condition = zbd.Full
	}
	return nil
}

func (m *Media) writeZoneLabel(stamp uint64) error {
	l := &m.label
	write := func() error {
		_, err := m.Zoned.WriteAt(m.encodeLabel(stamp, 1, m.Zoned), int64(l.zones[l.current])*m.super.ZoneBytes+l.written)
		l.written += blockSize
		return err
	}
	if l.written < m.Zones[l.zones[l.current]].CapacityBytes && write() == nil {
		return nil
	}
	_ = m.Zoned.FinishZone(l.zones[l.current]) // also one that should be full: the drive may have dropped its last label
	var other [1]zbd.Zone
	if _, err := m.Zoned.ReportZones(l.zones[1-l.current], other[:]); err == nil && !m.super.usable(other[0]) {
		return nil // the label stays as it is
	}
	// One label must be durable while the other zone is reset.
	if err := m.flush(m.Zoned); err != nil {
		return err
	}
	l.current, l.written = 1-l.current, 0
	err := m.Zoned.ResetZone(l.zones[l.current])
	if err == nil {
		err = write()
	}
	if err != nil {
		return fmt.Errorf("writing the label of %s: %w", m.ZonedName, err)
	}
	return nil
}

// relabel begins the first zone anew, so that the drive starts with a label that has the protective table.
func (m *Media) relabel() error {
	for turns := 2 - m.label.current; turns > 0; turns-- {
		zone := m.label.zones[m.label.current]
		if failed(m.Zones[m.label.zones[0]]) || failed(m.Zones[m.label.zones[1]]) {
			return nil
		}
		if err := m.Zoned.FinishZone(zone); err != nil {
			return fmt.Errorf("finishing zone %d of %s: %w", zone, m.ZonedName, err)
		}
		m.label.written = m.Zones[zone].CapacityBytes
		if err := m.writeZoneLabel(m.label.stamp); err != nil {
			return err
		}
	}
	return m.flush(m.Zoned)
}

// writeSpareLabel gives the second zone of a new volume a label too.
func (m *Media) writeSpareLabel() error {
	_, err := m.Zoned.WriteAt(m.encodeLabel(0, 1, m.Zoned), int64(m.label.zones[1])*m.super.ZoneBytes)
	if err == nil {
		err = m.Zoned.FinishZone(m.label.zones[1])
	}
	if err != nil {
		return fmt.Errorf("writing the label of %s: %w", m.ZonedName, err)
	}
	return m.flush(m.Zoned)
}

// checkStamp holds the label against the journal's last record.
func (m *Media) checkStamp(last *header) error {
	cacheOld, zonedOld := false, false
	if m.OnCache {
		// The label follows its record, unflushed, so it may be one commit behind.
		// If one of its zones is lost, it may be any number behind.
		both := m.Zones[m.label.zones[0]].WrittenBytes > 0 && m.Zones[m.label.zones[1]].WrittenBytes > 0
		cacheOld, zonedOld = m.label.stamp > last.Seq, both && m.label.stamp < last.Stamp
	} else if m.Cache != nil {
		cacheOld, zonedOld = m.label.stamp < last.Stamp, m.label.stamp > last.Stamp+1
	}
	switch {
	case cacheOld:
		return fmt.Errorf("the %w %s is out of date: %s has been written since. Use the current one", ErrCacheDevice, m.CacheName, m.ZonedName)
	case zonedOld:
		return fmt.Errorf("%s is out of date: its %w %s has been written since. Use the current disk", m.ZonedName, ErrCacheDevice, m.CacheName)
	}
	return nil
}
