package recovery

import (
	"errors"
	"fmt"

	"stld/metadata"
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
	MaxExtents        int  // that a snapshot holds
	OpsBytes          int  // of changes in one record
	DataBlocks        int  // of writes in one record
	CarryBlocks       int  // of writes that are not settled
	OnCache           bool // the journal is on the cache device; its label takes one open zone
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
}

func newMedia(d Disks) (*Media, error) {
	zones, err := zbd.Zones(d.Zoned)
	if err != nil {
		return nil, fmt.Errorf("reading the zones of %s: %w", d.ZonedName, err)
	}
	m := &Media{Disks: d, Zones: zones, conventional: conventionalRegion(d.Zoned, zones)}
	if d.Cache != nil {
		m.cache = cacheRegion(d.Cache)
	}
	return m, nil
}

// use derives all else from a superblock.
func (m *Media) use(s superblock) {
	m.super, m.home = s, &m.conventional
	m.Layout = Layout{
		Volume: s.Volume, Bands: int(s.Bands), BandBlocks: s.BandBlocks, MaxExtents: int(s.maxExtents()),
		OpsBytes: s.opsBytes(), DataBlocks: int(s.DataBlocks), CarryBlocks: int(s.CarryBlocks), OnCache: s.OnCache == 1,
	}
	if slots := int(s.homeBlocks() - s.metadataBlocks()); m.OnCache {
		m.home, m.DeviceSlots = &m.cache, slots
	} else {
		m.ConventionalSlots, m.DeviceSlots = slots, int(max(0, s.CacheBlocks-cacheLabelBlocks))
	}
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

func (m *Media) writeSuperblocks() error {
	block := zbd.Buffer(blockSize)
	m.super.encode(block)
	for _, at := range m.home.superblocks() {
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
	if err == nil && s.OnCache == 1 {
		err = fmt.Errorf("%w: its superblock belongs on a cache device. Check device.path", ErrCorrupt)
	} else if errors.Is(err, ErrUnformatted) {
		if s, err = m.readZoneLabel(); err == nil {
			m.use(s)
			return m.openHome()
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
	m.staleSuper = !agree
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

// openMedia reads the superblock, and makes sure that the devices are the ones that it names.
func openMedia(d Disks) (*Media, error) {
	m, err := newMedia(d)
	if err == nil {
		err = m.identify()
	}
	if err != nil {
		return nil, err
	}
	s := &m.super
	if s.ZoneBytes != d.Zoned.Geometry().ZoneBytes || int(s.Zones) != len(m.Zones) || !m.OnCache && s.ConventionalBlocks != m.conventional.blocks {
		return nil, fmt.Errorf("%s %w: its zones are not those that it was formatted with. Put it back on a device of %d zones of %d MiB",
			d.ZonedName, ErrCorrupt, s.Zones, s.ZoneBytes>>20)
	}
	if !m.OnCache {
		err = m.readCacheLabel()
	}
	return m, err
}

// Usable reports whether a zone can be given to a band.
func (m *Media) Usable(zone int) bool {
	return m.super.usable(m.Zones[zone]) && !m.IsLabel(zone)
}

// IsLabel reports whether a zone is kept for the volume's label.
func (m *Media) IsLabel(zone int) bool {
	return m.OnCache && (zone == m.label.zones[0] || zone == m.label.zones[1])
}

// SlotsBefore returns how many of the conventional zones' slots lie in the first n of those zones.
func (m *Media) SlotsBefore(n int) int {
	return int(clamp(int64(n)*m.conventional.pieceBlocks-m.super.journalAt(2), 0, int64(m.ConventionalSlots)))
}

// ReadSlots reads a run of cache slots. It may be called from many goroutines.
func (m *Media) ReadSlots(p []byte, slot metadata.Place) error {
	return m.slots(p, int(slot), (*region).read)
}

// WriteSlots writes a run of cache slots. It must not run beside a Journal's methods.
func (m *Media) WriteSlots(p []byte, slot metadata.Place) error {
	m.cacheWritten = m.cacheWritten || int(slot)+len(p)/blockSize > m.ConventionalSlots
	return m.WriteScratch(p, slot)
}

// WriteScratch writes slots whose data need not survive. It may be called from many goroutines.
func (m *Media) WriteScratch(p []byte, slot metadata.Place) error {
	return m.slots(p, int(slot), (*region).write)
}

func (m *Media) slots(p []byte, slot int, transfer func(*region, []byte, int64) error) error {
	first := m.super.journalAt(2)
	if n := min(len(p), (m.ConventionalSlots-slot)*blockSize); n > 0 {
		if err := transfer(&m.conventional, p[:n], first+int64(slot)); err != nil {
			return err
		}
		p, slot = p[n:], m.ConventionalSlots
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
	name := m.ZonedName
	if d == m.Cache {
		name = m.CacheName
	}
	if err := d.Flush(); err != nil {
		return fmt.Errorf("%w of %s failed: %w", ErrFlush, name, err)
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
