package ondisk

import (
	"errors"
	"fmt"

	"stld/internal/retry"
	"stld/zbd"
)

// Disks are the devices of a volume, with the names that messages give them.
type Disks struct {
	Zoned     zbd.Device
	Cache     zbd.Disk // or nil
	ZonedName string
	CacheName string
}

// Layout is what the format fixes for a volume.
type Layout struct {
	Volume     ID
	Bands      int
	BandBlocks int32
	// Cache slots are numbered through the conventional zones, then the cache device.
	ConventionalSlots int
	DeviceSlots       int
	// OverflowSlot is the first slot of the overflow area, which ends the conventional zones' slots, or with OnCache the cache device's.
	OverflowSlot int
	Units        Units
	Checksums    bool
	MaxExtents   int   // that a snapshot of format 1 holds
	MapBytes     int64 // that a snapshot has for extents and for the salts of segments
	OpsBytes     int   // of changes in one record
	DataBlocks   int   // of writes in one record
	CarryBlocks  int   // of writes that are not settled
	OnCache      bool  // the journal is on the cache device; its label takes one open zone
}

// Media are the devices of a volume whose superblock has been read.
type Media struct {
	Disks
	Layout
	// Zones is the device's report from the start.
	Zones []zbd.Zone

	super        superblock
	conventional region
	cache        region
	home         *region // of the metadata: one of those two
	staleSuper   bool    // a superblock is damaged, or a generation behind
	label        label
	cacheWritten bool // since the last barrier
	damagedSuper bool // or a label
	unwipe       bool // take a wiped device for a damaged one
	retrying     []*retry.Disk
}

// newMedia puts retries on the devices, and reads the zones.
func newMedia(d Disks) (*Media, error) {
	zoned := retry.NewDevice(d.Zoned)
	m := &Media{Disks: d, retrying: []*retry.Disk{zoned.Disk}}
	m.Zoned = zoned
	if d.Cache != nil {
		cache := retry.NewDisk(d.Cache)
		m.Cache, m.cache, m.retrying = cache, cacheRegion(cache), append(m.retrying, cache)
	}
	var err error
	if m.Zones, err = zbd.Zones(m.Zoned); err != nil {
		return nil, fmt.Errorf("reading the zones of %s: %w", d.ZonedName, err)
	}
	m.findConventional()
	return m, nil
}

// Rereads counts the reads of the devices that failed at first and then succeeded.
func (m *Media) Rereads() (n int64) {
	for _, d := range m.retrying {
		n += d.Rereads()
	}
	return n
}

// Key is a secret number of the volume, for its checksums.
func (m *Media) Key() uint64 { return m.super.Key }

func (m *Media) corrupt(format string, args ...any) error {
	return fmt.Errorf("%s %w: %s", m.ZonedName, ErrCorrupt, fmt.Sprintf(format, args...))
}

// use derives all else from a superblock.
func (m *Media) use(s superblock) {
	m.super, m.home = s, &m.conventional
	m.Layout = Layout{
		Volume: s.Volume, Bands: int(s.Bands), BandBlocks: s.BandBlocks, MaxExtents: int(s.maxExtents()),
		OpsBytes: s.opsBytes(), DataBlocks: int(s.DataBlocks), CarryBlocks: int(s.CarryBlocks), OnCache: s.OnCache == 1,
	}
	slots := int(s.homeBlocks() - s.metadataBlocks())
	if m.OnCache {
		m.home, m.DeviceSlots = &m.cache, slots
	} else {
		m.ConventionalSlots, m.DeviceSlots = slots, int(max(0, s.CacheBlocks-cacheLabelBlocks))
	}
	segment, all := int(segmentBlocks(s.BandBlocks)), m.ConventionalSlots+m.DeviceSlots
	m.Checksums, m.OverflowSlot = s.Checksums == 1, slots
	if s.Overflow > 0 {
		m.OverflowSlot = (slots - int(s.Overflow)*int(s.BandBlocks)) / segment * segment
	}
	m.Units = Units{
		Zones: int(s.Zones), Overflow: int(s.Overflow), Segments: (all + segment - 1) / segment, SegmentBlocks: int32(segment),
		zoneBlocks: s.ZoneBytes / blockSize, bandBlocks: s.BandBlocks, slots: all, overflowSlot: m.OverflowSlot,
	}
	m.MapBytes = s.mapBytes() - int64(SaltNote(m.Units.FirstSegment()))*noteOpBytes
}

// readSuperblocks returns the newest superblock of a region, and whether the other one agrees.
func readSuperblocks(r *region) (best superblock, agree bool, err error) {
	if r.blocks < 2 {
		return best, false, ErrUnformatted
	}
	var found [2]superblock
	var errs [2]error
	block := zbd.Buffer(blockSize)
	for i, at := range r.superblocks() {
		if errs[i] = r.read(block, at); errs[i] == nil {
			found[i], errs[i] = decodeSuperblock(block)
		}
		if errors.Is(errs[i], ErrNewer) {
			return best, false, errs[i]
		}
	}
	switch {
	case errors.Is(errs[0], errMagic) && errors.Is(errs[1], errMagic):
		return best, false, ErrUnformatted
	case errs[0] != nil && errs[1] != nil:
		return best, false, fmt.Errorf("%w: neither superblock can be used (%w; %w). Restore it from a backup", ErrCorrupt, errs[0], errs[1])
	case errs[0] != nil || errs[1] == nil && found[1].Volume == found[0].Volume && found[1].Generation > found[0].Generation:
		return found[1], false, nil
	}
	return found[0], errs[1] == nil && found[0] == found[1], nil
}

// canWriteSuperblocks is false once the zone of one has failed.
func (m *Media) canWriteSuperblocks() bool {
	copies := m.home.superblocks()
	return m.home.condition(copies[0], copies[0]+1) == zbd.Conventional && m.home.condition(copies[1], copies[1]+1) == zbd.Conventional
}

// writeSuperblocks leaves out a copy whose zone has failed.
func (m *Media) writeSuperblocks() error {
	block := zbd.Buffer(blockSize)
	m.super.encode(block, m.home.disk.Size())
	for _, at := range m.home.superblocks() {
		if m.home.condition(at, at+1) != zbd.Conventional {
			continue
		}
		if err := m.home.write(block, at); err != nil {
			return fmt.Errorf("writing a superblock: %w", err)
		}
		if err := m.flush(m.home.disk); err != nil {
			return err
		}
	}
	m.staleSuper = false
	return nil
}

// identify reads the superblock, wherever it is.
func (m *Media) identify() error {
	s, agree, err := readSuperblocks(&m.conventional)
	if !agree && (err == nil || errors.Is(err, ErrCorrupt)) {
		if err := m.checkOwned(&m.conventional, m.conventional.superblocks()); err != nil {
			return err
		}
	}
	if err == nil && s.OnCache == 1 {
		err = fmt.Errorf("%w: its superblock belongs on a cache device. Check device.path", ErrCorrupt)
	} else if errors.Is(err, ErrUnformatted) {
		if s, err = m.readZoneLabel(); err == nil {
			m.use(s)
			return m.openHome()
		}
	}
	if errors.Is(err, ErrUnformatted) {
		if foreign := m.checkForeign(m.Zoned, 0, m.Zoned.Size()); foreign != nil {
			return foreign
		}
	}
	if s, _, cacheErr := readSuperblocks(&m.cache); errors.Is(err, ErrUnformatted) && cacheErr == nil {
		return fmt.Errorf("%s %w, but %s belongs to volume %s. Check device.path before you format anything", m.ZonedName, err, m.CacheName, s.Volume)
	} else if errors.Is(err, ErrUnformatted) {
		return fmt.Errorf("%s %w. Check device.path, or make one with stlctl format", m.ZonedName, err)
	} else if err != nil {
		return fmt.Errorf("%s %w", m.ZonedName, err)
	}
	m.use(s)
	m.staleSuper = !agree && m.canWriteSuperblocks()
	return nil
}

// Identify returns the identity of the volume on a zoned device, from its superblock or label alone.
func Identify(d Disks) (ID, error) {
	m, err := newMedia(d)
	if err == nil {
		if err = m.identify(); errors.Is(err, ErrCacheDevice) {
			err = nil
		}
	}
	if err != nil {
		return ID{}, err
	}
	return m.Volume, nil
}

// open reads the superblock, and makes sure that the devices are the ones that it names.
func (m *Media) open() error {
	if err := m.identify(); err != nil {
		return err
	}
	s := &m.super
	if s.ZoneBytes != m.Zoned.Geometry().ZoneBytes || int(s.Zones) != len(m.Zones) || !m.OnCache && s.ConventionalBlocks != m.conventional.blocks {
		return m.corrupt("its zones are not those that it was formatted with. Put it back on a device of %d zones of %d MiB", s.Zones, s.ZoneBytes>>20)
	}
	if m.OnCache {
		return nil
	}
	return m.readCacheLabel()
}

// Usable reports whether a zone can take data.
func (m *Media) Usable(zone int) bool {
	return m.super.usable(m.Zones[zone]) && !m.IsLabel(zone)
}

func (m *Media) usableZones() (n int) {
	for zone := range m.Zones {
		if m.Usable(zone) {
			n++
		}
	}
	return n
}

// ConventionalZones lists the zones that hold the metadata and the cache, in order. Some may have failed.
func (m *Media) ConventionalZones() []int { return m.conventional.zones }

// IsLabel reports whether a zone is kept for the volume's label.
func (m *Media) IsLabel(zone int) bool {
	return m.OnCache && (zone == m.label.zones[0] || zone == m.label.zones[1])
}

// SlotsBefore returns how many of the conventional zones' slots lie in the first n of those zones.
func (m *Media) SlotsBefore(n int) int {
	return int(clamp(int64(n)*m.conventional.pieceBlocks-m.super.journalAt(2), 0, int64(m.ConventionalSlots)))
}

// ReadSlots reads a run of cache slots. It may be called from many goroutines.
func (m *Media) ReadSlots(p []byte, slot int) error {
	return m.slots(p, slot, (*region).read)
}

// WriteSlots writes a run of cache slots. It must not run beside a Journal's methods.
func (m *Media) WriteSlots(p []byte, slot int) error {
	m.cacheWritten = m.cacheWritten || slot+len(p)/blockSize > m.ConventionalSlots
	return m.WriteScratch(p, slot)
}

// WriteScratch writes slots whose data need not survive. It may be called from many goroutines.
func (m *Media) WriteScratch(p []byte, slot int) error {
	return m.slots(p, slot, (*region).write)
}

func (m *Media) slots(p []byte, slot int, transfer func(*region, []byte, int64) error) error {
	first := m.super.journalAt(2)
	if n := min(len(p), (m.ConventionalSlots-slot)*blockSize); n > 0 {
		if err := transfer(&m.conventional, p[:n], first+int64(slot)); err != nil {
			return err
		}
		p, slot = p[n:], m.ConventionalSlots
	}
	if len(p) == 0 {
		return nil
	}
	if !m.OnCache {
		first = cacheLabelBlocks
	}
	return transfer(&m.cache, p, first+int64(slot-m.ConventionalSlots))
}

// Probe makes sure that the cache device, or else the zoned one, still answers reads at all.
func (m *Media) Probe(cache bool) error {
	r, name, block := &m.conventional, m.ZonedName, zbd.Buffer(blockSize)
	if cache {
		r, name = &m.cache, m.CacheName
	}
	var err error
	for i := range 2 {
		if m.OnCache && !cache {
			_, err = m.Zoned.ReadAt(block, int64(m.label.zones[i^m.label.current])*m.super.ZoneBytes)
		} else {
			err = r.read(block, r.superblocks()[i])
		}
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("%s does not answer reads: %w", name, err)
}

// flush is tried once: after a failure, nobody knows what the drive dropped.
func (m *Media) flush(d zbd.Disk) error {
	if err := d.Flush(); err != nil {
		return fmt.Errorf("%w of %s failed: %w", ErrFlush, m.nameOf(d), err)
	}
	return nil
}

func (m *Media) flushAll() error {
	if m.Cache != nil {
		if err := m.flush(m.Cache); err != nil {
			return err
		}
	}
	return m.flush(m.Zoned)
}
