package recovery

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"

	"stld/metadata"
	"stld/zbd"
)

// ErrOccupied is wrapped by the refusal to overwrite a device that holds something.
var ErrOccupied = errors.New("--force destroys it")

// headBlocks is how much of a device's start is searched for signs of use, and wiped.
const headBlocks = 256

func newID() (id ID) {
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}

// Format makes an empty volume. Without force it refuses devices that hold
// anything. If it is cut short they hold the old volume, none, or the new one.
func Format(d Disks, force bool) (Layout, error) {
	m, err := newMedia(d)
	if err != nil {
		return Layout{}, err
	}
	s, err := plan(d, m.Zones)
	if err == nil && !force {
		err = m.checkUnused()
	}
	if err == nil {
		err = m.wipe()
	}
	if err != nil {
		return Layout{}, err
	}
	if s.Volume, s.Key = newID(), random64(); d.Cache != nil {
		s.CacheID = newID()
	}
	m.use(s)
	m.findLabelZones()
	return m.Layout, m.create()
}

// create writes all else first, and last what makes the zoned device a volume.
func (m *Media) create() error {
	j, empty := newJournal(m), metadata.NewMap(m.Bands, m.BandBlocks)
	for range 2 {
		if err := j.snapshot(empty, nil); err != nil {
			return err
		}
	}
	if m.OnCache { // here the label comes last: the first commit writes it
		if err := m.writeSuperblocks(); err != nil {
			return err
		}
	}
	if err := j.Commit(Commit{Sealed: true}); err != nil {
		return err
	} else if m.OnCache {
		return m.writeSpareLabel()
	}
	return m.writeSuperblocks()
}

// contents names what the start of a region holds, or returns "".
func (r *region) contents() (string, error) {
	if s, _, err := readSuperblocks(r); err == nil && s.Role == roleLabel {
		return "the cache of stld volume " + s.Volume.String(), nil
	} else if !errors.Is(err, ErrUnformatted) {
		return "an stld volume", nil
	}
	head := zbd.Buffer(int(min(headBlocks, r.blocks)) * blockSize)
	if err := r.read(head, 0); err != nil {
		return "", err
	}
	for _, known := range []struct {
		at          int
		magic, name string
	}{
		{0, "XFSB", "an XFS file system"},
		{0, "LUKS\xba\xbe", "a LUKS volume"},
		{0, "DBZD", "a dm-zoned volume"},
		{512, "LABELONE", "an LVM volume"},
		{1024, "\x10\x20\xf5\xf2", "an F2FS file system"},
		{1080, "\x53\xef", "an ext4 file system"},
		{4096, "\xfc\x4e\x2b\xa9", "an md RAID member"},
		{65600, "_BHRfS_M", "a btrfs file system"},
		{510, "\x55\xaa", "a partition table"},
	} {
		if len(head) > known.at && bytes.HasPrefix(head[known.at:], []byte(known.magic)) {
			return known.name, nil
		}
	}
	if bytes.Count(head, []byte{0}) != len(head) {
		return "data, perhaps a file system", nil
	}
	return "", nil
}

func occupied(name, what string, err error) error {
	if err != nil {
		return fmt.Errorf("reading %s: %w", name, err)
	} else if what != "" {
		return fmt.Errorf("%s holds %s. Check the path; %w", name, what, ErrOccupied)
	}
	return nil
}

func (m *Media) checkUnused() error {
	what, err := m.conventional.contents()
	if _, unlabelled := m.readZoneLabel(); what == "" && !errors.Is(unlabelled, ErrUnformatted) {
		what = "an stld volume"
	}
	written := 0
	for _, z := range m.Zones {
		if z.WrittenBytes > 0 {
			written++
		}
	}
	if what == "" && written > 0 {
		what = fmt.Sprintf("data in %d written zones", written)
	}
	if err = occupied(m.ZonedName, what, err); err != nil {
		return err
	}
	what, err = m.cache.contents()
	return occupied(m.CacheName, what, err)
}

// eraseSuperblocks destroys a region's volume or label, and nothing else.
func (r *region) eraseSuperblocks() error {
	if r.blocks <= cacheLabelBlocks {
		return nil
	}
	zeros := zbd.Buffer(blockSize)
	return errors.Join(r.write(zeros, 0), r.write(zeros, r.blocks-1), r.disk.Flush())
}

// eraseHead destroys the signatures of file systems.
func (r *region) eraseHead() error {
	return r.write(zbd.Buffer(int(min(headBlocks, r.blocks))*blockSize), 0)
}

// wipe makes the devices no volume, durably, before it touches any data.
func (m *Media) wipe() error {
	reset := func(zones ...int) error {
		for _, zone := range zones {
			if z := m.Zones[zone]; z.Condition == zbd.Opened || z.Condition == zbd.Closed || z.Condition == zbd.Full {
				if err := m.Zoned.ResetZone(zone); err != nil {
					return fmt.Errorf("resetting zone %d: %w", zone, err)
				}
				m.Zones[zone].Condition, m.Zones[zone].WrittenBytes = zbd.Empty, 0
			}
		}
		return nil
	}
	err := m.conventional.eraseSuperblocks()
	if _, unlabelled := m.readZoneLabel(); err == nil && unlabelled == nil {
		// The older label goes first: alone, it would say that the disk is out of date.
		for _, i := range [...]int{1 - m.label.current, m.label.current} {
			err = errors.Join(err, reset(m.label.zones[i]), m.flush(m.Zoned))
		}
	}
	m.label = label{}
	if err == nil {
		err = errors.Join(m.cache.eraseSuperblocks(), m.cache.eraseHead(), m.conventional.eraseHead())
	}
	for zone := 0; zone < len(m.Zones) && err == nil; zone++ {
		err = reset(zone)
	}
	if err != nil {
		return fmt.Errorf("wiping %s: %w", m.ZonedName, err)
	}
	return m.flushAll()
}
