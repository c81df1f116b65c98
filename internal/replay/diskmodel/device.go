package diskmodel

import (
	"fmt"

	"stld/zbd"
)

// maxZones bounds the memory of a Device: 24 bytes a zone.
const maxZones = 1 << 24

// Layout is the shape of a Device. Unlike an emulated disk, a Device only
// reports MaxOpen, and never fails a read past a write pointer.
type Layout zbd.Emulation

// Size is the length of the address space in bytes.
func (l Layout) Size() int64 { return l.ZoneBytes * int64(l.Conventional+l.Sequential) }

func (l Layout) check() error {
	switch {
	case l.ZoneBytes <= 0 || l.ZoneBytes > 1<<38 || l.ZoneBytes%zbd.BlockSize != 0:
		return fmt.Errorf("a zone size of %d bytes is not a multiple of 4 KiB from 4 KiB to 256 GiB", l.ZoneBytes)
	case !wholeBlocksWithin(0, l.CapacityBytes, l.ZoneBytes):
		return fmt.Errorf("a zone capacity of %d bytes is not a multiple of 4 KiB up to the zone size, %d", l.CapacityBytes, l.ZoneBytes)
	case l.Conventional < 0 || l.Sequential < 1 || l.Conventional > maxZones-l.Sequential:
		return fmt.Errorf("cannot model %d conventional and %d sequential zones: a disk has at least one sequential zone, and at most %d zones", l.Conventional, l.Sequential, maxZones)
	}
	return nil
}

// Device is a zbd.Device that keeps write pointers but, unless told to Remember,
// no data: a read leaves its buffer as it was.
type Device struct {
	// Model is charged for each command. It may be replaced between commands, or nil.
	Model  *Model
	layout Layout
	zones  []zbd.Zone
	active int
	memory
}

var _ zbd.Device = (*Device)(nil)

// NewDevice returns a device with empty zones that charges model.
func NewDevice(layout Layout, model *Model) (*Device, error) {
	if layout.CapacityBytes == 0 {
		layout.CapacityBytes = layout.ZoneBytes
	}
	if err := layout.check(); err != nil {
		return nil, err
	}
	zones := make([]zbd.Zone, layout.Conventional+layout.Sequential)
	for i := range zones {
		zones[i] = zbd.Zone{CapacityBytes: layout.CapacityBytes, Condition: zbd.Empty}
		if i < layout.Conventional {
			zones[i] = zbd.Zone{CapacityBytes: layout.ZoneBytes, Condition: zbd.Conventional}
		}
	}
	return &Device{Model: model, layout: layout, zones: zones}, nil
}

// KeepsNoData tells the engine that it need not copy any.
func (d *Device) KeepsNoData() {}

// LimitConventional shortens the last conventional zones, to nothing if need
// be, so that together they hold at most the given number of blocks.
func (d *Device) LimitConventional(blocks int64) {
	for i := range d.layout.Conventional {
		rest := blocks*zbd.BlockSize - int64(i)*d.layout.ZoneBytes
		d.zones[i].CapacityBytes = min(max(rest, 0), d.layout.ZoneBytes)
	}
}

// Size is the length of the address space in bytes.
func (d *Device) Size() int64 { return d.layout.Size() }

// Geometry describes the device.
func (d *Device) Geometry() zbd.Geometry {
	return zbd.Geometry{
		ZoneBytes:        d.layout.ZoneBytes,
		Zones:            len(d.zones),
		GranularityBytes: zbd.BlockSize,
		MaxOpen:          d.layout.MaxOpen,
		MaxActive:        d.layout.MaxActive,
	}
}

// ReportZones fills zones from zone number first on.
func (d *Device) ReportZones(first int, zones []zbd.Zone) (int, error) {
	if first < 0 || first > len(d.zones) {
		return 0, refused("there is no zone %d", first)
	}
	return copy(zones, d.zones[first:]), nil
}

// ReadAt charges a read.
func (d *Device) ReadAt(p []byte, offset int64) (int, error) {
	if _, _, err := d.locate("read", offset, int64(len(p))); err != nil {
		return 0, err
	}
	d.load(p, offset)
	d.Model.Read(offset, int64(len(p)))
	return len(p), nil
}

// WriteAt charges a write, and advances the write pointer of a sequential zone.
func (d *Device) WriteAt(p []byte, offset int64) (int, error) {
	length := int64(len(p))
	z, within, err := d.locate("write", offset, length)
	if err != nil || length == 0 {
		return 0, err
	}
	if z.Condition != zbd.Conventional {
		if within != z.WrittenBytes {
			return 0, refused("write at %d is off the write pointer, %d", offset, offset-within+z.WrittenBytes)
		}
		if err := d.become(z, zbd.Opened); err != nil {
			return 0, err
		}
		if z.WrittenBytes += length; z.WrittenBytes == z.CapacityBytes {
			z.Condition = zbd.Full
			d.active--
		}
	}
	d.store(p, offset)
	d.Model.Write(offset, length)
	return len(p), nil
}

// Flush charges the writes in the drive's cache.
func (d *Device) Flush() error {
	d.Model.Flush()
	return nil
}

// Close does nothing: the device stays usable.
func (d *Device) Close() error { return nil }

// ResetZone empties a sequential zone.
func (d *Device) ResetZone(zone int) error { return d.movePointer(zone, 0, zbd.Empty) }

// FinishZone makes a sequential zone full.
func (d *Device) FinishZone(zone int) error {
	return d.movePointer(zone, d.layout.CapacityBytes, zbd.Full)
}

// OpenZone opens a sequential zone, at no cost. A full zone stays full.
func (d *Device) OpenZone(zone int) error {
	z, err := d.sequential(zone)
	if err != nil || z.Condition == zbd.Full {
		return err
	}
	return d.become(z, zbd.Opened)
}

// CloseZone closes a sequential zone if it is open, at no cost.
func (d *Device) CloseZone(zone int) error {
	z, err := d.sequential(zone)
	if err != nil || z.Condition != zbd.Opened {
		return err
	}
	if z.WrittenBytes == 0 {
		return d.become(z, zbd.Empty)
	}
	return d.become(z, zbd.Closed)
}

func (d *Device) movePointer(zone int, writtenBytes int64, c zbd.Condition) error {
	z, err := d.sequential(zone)
	if err != nil {
		return err
	}
	z.WrittenBytes = writtenBytes
	d.Model.ZoneCommand()
	return d.become(z, c)
}

// become changes a zone's condition, within the limit on active zones.
func (d *Device) become(z *zbd.Zone, c zbd.Condition) error {
	switch was, is := isActive(z.Condition), isActive(c); {
	case was && !is:
		d.active--
	case is && !was:
		if d.layout.MaxActive > 0 && d.active >= d.layout.MaxActive {
			return refused("%d zones are active already", d.active)
		}
		d.active++
	}
	z.Condition = c
	return nil
}

func isActive(c zbd.Condition) bool { return c == zbd.Opened || c == zbd.Closed }

func (d *Device) sequential(zone int) (*zbd.Zone, error) {
	if zone < d.layout.Conventional || zone >= len(d.zones) {
		return nil, refused("there is no sequential zone %d", zone)
	}
	return &d.zones[zone], nil
}

// locate finds the one zone that holds a transfer, and the offset within it.
func (d *Device) locate(verb string, offset, length int64) (*zbd.Zone, int64, error) {
	if offset < 0 || offset >= d.Size() {
		return nil, 0, refused("%s at %d is outside the device", verb, offset)
	}
	z, within := &d.zones[offset/d.layout.ZoneBytes], offset%d.layout.ZoneBytes
	if !wholeBlocksWithin(within, length, z.CapacityBytes) {
		return nil, 0, refused("%s of %d bytes at %d is not whole blocks inside one zone", verb, length, offset)
	}
	return z, within, nil
}

func wholeBlocksWithin(offset, length, size int64) bool {
	return offset >= 0 && length >= 0 && (offset|length)%zbd.BlockSize == 0 && length <= size-offset
}

func refused(format string, args ...any) error {
	return fmt.Errorf("%w: %s", zbd.ErrRefused, fmt.Sprintf(format, args...))
}
