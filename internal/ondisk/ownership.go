package ondisk

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"stld/internal/signature"
	"stld/zbd"
)

// A damaged copy of a superblock is repaired from the other. That must not happen
// to a device that somebody has wiped, or has given to something else.

// ErrWiped is wrapped, with ErrUnformatted, by the error for a device whose signature was erased and that holds nothing else.
var ErrWiped = errors.New("its signature has been wiped")

// erased reports whether a first block was zeroed, or lost just the magic that wipefs erases.
func erased(block []byte) bool {
	const magicAt = 510
	if bytes.Count(block, []byte{0}) == len(block) {
		return true
	}
	restored := slices.Clone(block)
	copy(restored[magicAt:], "\x55\xaa")
	_, err := decodeSuperblock(restored)
	return err == nil && block[magicAt] == 0 && block[magicAt+1] == 0
}

// signatures finds those of others on a device. It reads no sequential zone beyond its write pointer.
func (m *Media) signatures(d zbd.Disk) []signature.Found {
	zoneBytes := m.Zoned.Geometry().ZoneBytes
	return signature.Find(func(p []byte, offset int64) error {
		if d != m.Cache {
			if z := m.Zones[offset/zoneBytes]; offset%zoneBytes >= z.CapacityBytes || z.Condition != zbd.Conventional && offset%zoneBytes >= z.WrittenBytes {
				return errUnreadable
			}
		}
		_, err := d.ReadAt(p, offset)
		return err
	}, d.Size())
}

func namesOf(found []signature.Found) string {
	var names []string
	for _, f := range found {
		if !slices.Contains(names, f.Name) {
			names = append(names, f.Name)
		}
	}
	return strings.Join(names, " and ")
}

func (m *Media) nameOf(d zbd.Disk) string {
	if d == m.Cache {
		return m.CacheName
	}
	return m.ZonedName
}

// checkForeign refuses a device on which another's signature lies in a range of bytes.
// Elsewhere one may be a client's data.
func (m *Media) checkForeign(d zbd.Disk, from, to int64) error {
	found := slices.DeleteFunc(m.signatures(d), func(f signature.Found) bool { return f.OffsetBytes < from || f.OffsetBytes >= to })
	if len(found) == 0 {
		return nil
	}
	return fmt.Errorf("%s %w any more: it holds %s, and stld will not write over that. Correct the path in the settings, or disable this volume's unit",
		m.nameOf(d), ErrUnformatted, namesOf(found))
}

func (m *Media) wiped(d zbd.Disk) error {
	if m.unwipe {
		m.damagedSuper = true
		return nil
	}
	return fmt.Errorf("%s %w any more: %w. If that was a mistake, and nothing has been written to it since, stlctl repair puts it back",
		m.nameOf(d), ErrUnformatted, ErrWiped)
}

// checkOwned looks into the damage, if any, to the two copies of a region's superblock or label.
func (m *Media) checkOwned(r *region, copies [2]int64) error {
	block := zbd.Buffer(blockSize)
	for _, at := range copies {
		readErr := r.read(block, at)
		if _, err := decodeSuperblock(block); readErr == nil && err == nil {
			continue
		}
		m.damagedSuper = m.damagedSuper || r.condition(at, at+1) == zbd.Conventional
		if readErr != nil {
			continue
		}
		from, to := r.offset(at), r.offset(at)+blockSize
		if at < cacheLabelBlocks {
			from, to = 0, to+headBlocks*blockSize
		}
		if err := m.checkForeign(r.disk, from, to); err != nil {
			return err
		}
		if at == 0 && erased(block) {
			return m.wiped(r.disk)
		}
	}
	return nil
}

// checkLabelZonesOwned is checkOwned for a drive without conventional zones, on which wipefs resets the first zone.
func (m *Media) checkLabelZonesOwned(last *header) error {
	first, second := m.Zones[m.label.zones[0]], m.Zones[m.label.zones[1]]
	if m.label.current == 0 || failed(first) {
		return nil
	}
	if first.WrittenBytes > 0 {
		return m.checkForeign(m.Zoned, 0, headBlocks*blockSize)
	}
	if second.Condition == zbd.Full && m.label.stamp >= last.Stamp { // a power cut, as the label changed zones
		return nil
	}
	return m.wiped(m.Zoned)
}
