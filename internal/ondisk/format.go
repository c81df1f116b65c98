package ondisk

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"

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

// FormatOptions are the choices of Format.
type FormatOptions struct {
	// Force destroys what the devices hold.
	Force       bool
	NoChecksums bool
	// Spare is the share of the usual size that is held back as room for cleaning, from 0 to 1.
	Spare float64
	// Format1 makes a volume as the first release did.
	Format1 bool
}

// Plan returns the layout that Format would make and what it would destroy, or its refusal. It writes nothing.
func Plan(d Disks, options FormatOptions) (layout Layout, destroys []string, err error) {
	m, destroys, err := prepare(d, options)
	if err != nil {
		return Layout{}, nil, err
	}
	return m.Layout, destroys, nil
}

func prepare(d Disks, options FormatOptions) (m *Media, destroys []string, err error) {
	if m, err = newMedia(d); err != nil {
		return nil, nil, err
	}
	m.conventional = conventionalRegion(m.Zoned, m.Zones, soundConventional(m.Zones))
	s, err := m.plan(options)
	if err != nil {
		return nil, nil, err
	}
	for _, r := range [...]*region{&m.conventional, &m.cache} {
		if r.disk == nil {
			continue
		}
		what, err := m.contents(r)
		if err = occupied(m.nameOf(r.disk), what, err); err != nil && !options.Force {
			return nil, nil, err
		}
		if what != "" {
			destroys = append(destroys, m.nameOf(r.disk)+" holds "+what)
		}
	}
	if s.Volume, s.Key = newID(), random64(); d.Cache != nil {
		s.CacheID = newID()
	}
	m.use(s)
	return m, destroys, nil
}

// Format makes an empty volume. If it is cut short the devices hold the old volume, none, or the new one.
func Format(d Disks, options FormatOptions) (Layout, error) {
	m, _, err := prepare(d, options)
	if err != nil {
		return Layout{}, err
	}
	if err := m.wipe(); err != nil {
		return Layout{}, err
	}
	m.findLabelZones()
	return m.Layout, m.create()
}

// create writes all else first, and last what makes the zoned device a volume.
func (m *Media) create() error {
	j, empty := newJournal(m), m.newTable(m.super.Version > 1)
	j.format = empty.flags()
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

// contents names what the device of a region holds, or returns "".
func (m *Media) contents(r *region) (string, error) {
	s, _, err := readSuperblocks(r)
	ours, zoned := !errors.Is(err, ErrUnformatted), r.disk != m.Cache
	if ours && m.checkOwned(r, r.superblocks()) != nil {
		ours = false
	} else if zoned && !ours {
		_, unlabelled := m.readZoneLabel()
		ours = !errors.Is(unlabelled, ErrUnformatted)
	}
	switch {
	case ours && err == nil && s.Role == roleLabel:
		return "the cache of stld volume " + s.Volume.String(), nil
	case ours:
		return "an stld volume", nil
	}
	if found := m.signatures(r.disk); len(found) > 0 {
		return namesOf(found), nil
	}
	head := zbd.Buffer(int(min(headBlocks, r.blocks)) * blockSize)
	if err := r.read(head, 0); err != nil {
		return "", err
	}
	if bytes.HasPrefix(head, superMagic[:]) {
		return "an stld volume whose signature has been wiped", nil
	} else if bytes.Count(head, []byte{0}) != len(head) {
		return "data, perhaps a file system", nil
	}
	written := 0
	for _, z := range m.Zones {
		if zoned && z.WrittenBytes > 0 {
			written++
		}
	}
	if written > 0 {
		return fmt.Sprintf("data in %d written zones", written), nil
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

// eraseSignatures destroys those of others, wherever they lie outside the sequential zones.
func (m *Media) eraseSignatures(r *region) error {
	if r.disk == nil {
		return nil
	}
	if err := r.eraseHead(); err != nil {
		return err
	}
	zeros, zoneBytes := zbd.Buffer(blockSize), m.Zoned.Geometry().ZoneBytes
	for _, f := range m.signatures(r.disk) {
		if r.disk != m.Cache && m.Zones[f.OffsetBytes/zoneBytes].Condition != zbd.Conventional {
			continue
		}
		if _, err := r.disk.WriteAt(zeros, f.OffsetBytes); err != nil {
			return err
		}
	}
	return nil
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
		err = errors.Join(m.cache.eraseSuperblocks(), m.eraseSignatures(&m.cache), m.eraseSignatures(&m.conventional))
	}
	for zone := 0; zone < len(m.Zones) && err == nil; zone++ {
		err = reset(zone)
	}
	if err != nil {
		return fmt.Errorf("wiping %s: %w", m.ZonedName, err)
	}
	return m.flushAll()
}
