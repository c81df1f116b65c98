package zbd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// emulator is a Device in a sparse file.
//
// A write pointer moves only after its data is in the file, and moves back
// before the data goes, so the process may die anywhere. What the file holds
// past a write pointer is never served. Opening the file is like powering a
// drive on: zones that were open are closed.
type emulator struct {
	shape     Emulation
	file      *os.File
	readOnly  bool
	table     zoneTable // not mapped if readOnly
	zones     []emulatedZone
	resources *resources
	closed    atomic.Bool
}

type emulatedZone struct {
	mu    sync.Mutex    // held by a command that changes the zone; reads go without
	entry atomic.Uint64 // the table's zoneEntry
}

func (z *emulatedZone) load() zoneEntry { return zoneEntry(z.entry.Load()) }

func openEmulator(f *os.File, readOnly bool) (Device, error) {
	shape, err := readEmulation(f)
	if err != nil {
		return nil, err
	}
	d := &emulator{
		shape: shape, file: f, readOnly: readOnly,
		zones: make([]emulatedZone, shape.zones()), resources: newResources(shape),
	}
	if err := d.loadZones(); err != nil {
		return nil, err
	}
	if !readOnly {
		if d.table, err = mapZoneTable(f, shape); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *emulator) loadZones() error {
	table := make([]byte, len(d.zones)*entryBytes)
	if _, err := d.file.ReadAt(table, tableOffset); err != nil {
		return err
	}
	for zone := d.shape.Conventional; zone < len(d.zones); zone++ {
		entry := zoneEntry(binary.LittleEndian.Uint64(table[zone*entryBytes:]))
		switch n := entry.dataBytes(); {
		case n < 0 || n > d.shape.CapacityBytes || n%BlockSize != 0:
			return damaged(d.file, fmt.Sprintf("zone %d has an impossible write pointer", zone))
		case entry.full():
			d.resources.set(zone, stateFull)
		case n > 0:
			d.resources.set(zone, stateClosed)
		}
		d.zones[zone].entry.Store(uint64(entry))
	}
	return nil
}

func (d *emulator) Size() int64 { return int64(len(d.zones)) * d.shape.ZoneBytes }

func (d *emulator) Geometry() Geometry {
	return Geometry{
		ZoneBytes: d.shape.ZoneBytes, Zones: len(d.zones), GranularityBytes: BlockSize,
		MaxOpen: d.shape.MaxOpen, MaxActive: d.shape.MaxActive,
	}
}

func (d *emulator) ReadAt(p []byte, offset int64) (int, error) {
	if err := d.Geometry().checkZoneRange(offset, len(p), d.Size()); err != nil {
		return 0, err
	}
	zone, start := int(offset/d.shape.ZoneBytes), offset%d.shape.ZoneBytes
	stored := int64(len(p))
	if zone >= d.shape.Conventional {
		entry := d.zones[zone].load()
		if pointer := d.writePointer(entry); d.shape.MaxActive > 0 && start+stored > pointer {
			return 0, refused("a read of %d bytes at %d in zone %d passes its write pointer at %d", len(p), start, zone, pointer)
		}
		stored = min(stored, max(0, entry.dataBytes()-start))
	}
	if n, err := d.file.ReadAt(p[:stored], d.shape.dataOffset()+offset); err != nil {
		return n, err
	}
	clear(p[stored:])
	return len(p), nil
}

func (d *emulator) writePointer(entry zoneEntry) int64 {
	if entry.full() {
		return d.shape.CapacityBytes
	}
	return entry.dataBytes()
}

func (d *emulator) WriteAt(p []byte, offset int64) (int, error) {
	if err := d.Geometry().checkZoneRange(offset, len(p), d.Size()); err != nil {
		return 0, err
	}
	zone := int(offset / d.shape.ZoneBytes)
	if zone < d.shape.Conventional || len(p) == 0 {
		return d.file.WriteAt(p, d.shape.dataOffset()+offset)
	}
	if err := d.change(zone, func(entry zoneEntry) error { return d.append(zone, entry, p, offset) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (d *emulator) append(zone int, entry zoneEntry, p []byte, offset int64) error {
	start := offset % d.shape.ZoneBytes
	end := start + int64(len(p))
	switch {
	case entry.full():
		return refused("a write to zone %d, which is full", zone)
	case start != entry.dataBytes():
		return refused("a write at %d in zone %d is off its write pointer at %d", start, zone, entry.dataBytes())
	case end > d.shape.CapacityBytes:
		return refused("a write of %d bytes at %d in zone %d passes its capacity of %d", len(p), start, zone, d.shape.CapacityBytes)
	}
	if err := d.resources.open(zone, stateImplicit); err != nil {
		return err
	}
	err := writeSparse(d.file, p, d.shape.dataOffset()+offset)
	if err == nil {
		err = d.store(zone, end, end == d.shape.CapacityBytes)
	}
	if err != nil && start == 0 && d.resources.state(zone) != stateExplicit {
		d.resources.set(zone, stateEmpty)
	}
	return err
}

// change runs a command on a sequential zone, with the zone locked.
func (d *emulator) change(zone int, command func(zoneEntry) error) error {
	if err := d.Geometry().checkZone(zone); err != nil {
		return err
	}
	if zone < d.shape.Conventional {
		return refused("zone %d is conventional, and takes no zone commands", zone)
	}
	if d.readOnly {
		return fmt.Errorf("%s is open only for reading: %w", d.file.Name(), unix.EBADF)
	}
	z := &d.zones[zone]
	z.mu.Lock()
	defer z.mu.Unlock()
	if d.closed.Load() {
		return os.ErrClosed
	}
	return command(z.load())
}

func (d *emulator) store(zone int, dataBytes int64, full bool) error {
	entry := zoneEntry(dataBytes)
	if full {
		entry |= entryFull
	}
	if err := d.table.store(zone, entry); err != nil {
		return err
	}
	d.zones[zone].entry.Store(uint64(entry))
	if full {
		d.resources.set(zone, stateFull)
	}
	return nil
}

func (d *emulator) ResetZone(zone int) error {
	return d.change(zone, func(zoneEntry) error {
		if err := d.store(zone, 0, false); err != nil {
			return err
		}
		d.resources.set(zone, stateEmpty)
		start := d.shape.dataOffset() + int64(zone)*d.shape.ZoneBytes
		if err := fallocate(d.file, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, start, d.shape.ZoneBytes); err != nil {
			return fmt.Errorf("free zone %d of %s: %w", zone, d.file.Name(), err)
		}
		return nil
	})
}

func (d *emulator) OpenZone(zone int) error {
	return d.change(zone, func(entry zoneEntry) error {
		if entry.full() {
			return refused("zone %d is full, and cannot be opened", zone)
		}
		return d.resources.open(zone, stateExplicit)
	})
}

func (d *emulator) CloseZone(zone int) error {
	return d.change(zone, func(entry zoneEntry) error {
		switch state := d.resources.state(zone); {
		case state == stateEmpty || state == stateFull:
			return refused("zone %d is empty or full, and cannot be closed", zone)
		case entry.dataBytes() == 0:
			d.resources.set(zone, stateEmpty)
		default:
			d.resources.set(zone, stateClosed)
		}
		return nil
	})
}

func (d *emulator) FinishZone(zone int) error {
	return d.change(zone, func(entry zoneEntry) error {
		if entry.full() {
			return nil
		}
		// A drive opens the zone on the way, so the limits apply.
		if err := d.resources.open(zone, stateImplicit); err != nil {
			return err
		}
		return d.store(zone, entry.dataBytes(), true)
	})
}

func (d *emulator) ReportZones(first int, zones []Zone) (int, error) {
	zones, err := d.Geometry().reportable(first, zones)
	for i := range zones {
		zones[i] = d.report(first + i)
	}
	return len(zones), err
}

func (d *emulator) report(zone int) Zone {
	if zone < d.shape.Conventional {
		return Zone{CapacityBytes: d.shape.ZoneBytes, Condition: Conventional}
	}
	z := &d.zones[zone]
	z.mu.Lock()
	defer z.mu.Unlock()
	return Zone{d.shape.CapacityBytes, d.writePointer(z.load()), stateConditions[d.resources.state(zone)]}
}

// Flush also writes the table, whose mapped pages are the file's own.
func (d *emulator) Flush() error { return flush(d.file) }

func (d *emulator) Close() error {
	if d.closed.Swap(true) {
		return os.ErrClosed
	}
	// No command may be left to store through the mapping.
	for i := range d.zones {
		d.zones[i].mu.Lock()
	}
	err := d.table.unmap()
	for i := range d.zones {
		d.zones[i].mu.Unlock()
	}
	return errors.Join(err, d.file.Close())
}
