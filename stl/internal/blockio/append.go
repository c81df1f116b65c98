package blockio

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
)

// Cursor is the place at which a unit is being filled.
type Cursor struct {
	Unit int
	Salt uint32

	entry    int   // of the held blocks
	next     int32 // position
	capacity int32
	written  int32 // sectors
	holding  bool  // the block before next
}

// Free is how many more blocks the unit takes.
func (c *Cursor) Free() int32 { return c.capacity - c.next }

// Used is how many positions have been used up.
func (c *Cursor) Used() int32 { return c.next }

// Place is where the next block goes.
func (io *IO) Place(c *Cursor) extent.Place { return io.units.Place(c.Unit) + extent.Place(c.next) }

// Begin empties a unit that nothing refers to. No other open cursor may have the number entry, which is below MaxCursors.
func (io *IO) Begin(entry, unit int, salt uint32) (*Cursor, error) {
	if io.units.IsZone(unit) {
		if err := io.Reset(unit); err != nil {
			return nil, err
		}
		io.zones.inUse[unit] = true
	}
	return &Cursor{Unit: unit, Salt: salt, entry: entry, capacity: io.units.Capacity(unit, salt != 0)}, nil
}

// Continue goes on at the write pointer that a zone had at the start. It returns nil if the zone takes nothing there.
func (io *IO) Continue(entry, zone int, salt uint32) *Cursor {
	sector, ok := io.zones.writePointer(zone)
	c := &Cursor{Unit: zone, Salt: salt, entry: entry, capacity: io.units.Capacity(zone, salt != 0), written: sector}
	c.skipToWritten()
	if !ok || c.Free() <= 0 {
		return nil
	}
	io.zones.inUse[zone] = true
	return c
}

// skipToWritten moves to the first position that lies wholly in sectors that have not been written.
func (c *Cursor) skipToWritten() {
	c.next = c.written
	if c.Salt != 0 {
		c.next = min(c.capacity, int32((int64(c.written)*blockSize+packedBytes-1)/packedBytes))
	}
}

// Append writes runs, for which the cursor must have free space, at consecutive places.
// After an error none of them counts as written, and the cursor must be abandoned.
func (io *IO) Append(c *Cursor, runs []Run) error {
	if c.Salt == 0 {
		return io.appendPlain(c, runs)
	}
	buf, base := io.packing, io.units.Place(c.Unit)
	used := io.lead(c)
	var last extent.Extent
	for _, run := range runs {
		for i := range int(run.Count()) {
			if used+packedBytes > len(buf)-2*blockSize { // the rest is for padding
				whole := used / blockSize * blockSize
				if err := io.send(c, buf[:whole]); err != nil {
					return err
				}
				used = copy(buf, buf[whole:used])
			}
			last = extent.Extent{Start: run.Start + extent.Block(i), Count: 1, Place: base + extent.Place(c.next)}
			if !io.dryRun {
				io.pack(buf[used:], run.Data[i*blockSize:], last.Start, last.Place, c.Salt)
			}
			used += packedBytes
			c.next++
		}
	}
	if used%blockSize == 0 || c.Free() == 0 || io.units.IsSegment(c.Unit) {
		return io.sendPadded(c, used)
	}
	if err := io.send(c, buf[:used/blockSize*blockSize]); err != nil {
		return err
	}
	io.held.hold(c.entry, last, c.Salt, io.dataOf(buf[used-packedBytes:used]))
	c.holding = true
	return nil
}

// lead starts the packing buffer with what lies between the last written sector and the next position, and returns its length.
func (io *IO) lead(c *Cursor) int {
	if c.holding {
		return copy(io.packing, io.held.table[c.entry].tail(c.next-1))
	}
	n := int(int64(c.next)*packedBytes - int64(c.written)*blockSize)
	clear(io.packing[:n])
	return n
}

func (io *IO) send(c *Cursor, p []byte) error {
	if len(p) == 0 {
		return nil
	}
	if err := io.writeSectors(p, c.Unit, c.written); err != nil {
		return err
	}
	c.written += int32(len(p) / blockSize)
	return nil
}

// sendPadded writes the start of the packing buffer, and zeros to the end of its sector. If no block fits after that, it fills the unit.
func (io *IO) sendPadded(c *Cursor, used int) error {
	sectors, all := int32((used+blockSize-1)/blockSize), io.units.Sectors(c.Unit)
	after := *c
	after.written += sectors
	if after.skipToWritten(); after.Free() == 0 {
		sectors = all - c.written
	}
	buf := io.packing[:int(sectors)*blockSize]
	clear(buf[used:])
	if err := io.send(c, buf); err != nil {
		return err
	}
	io.held.release(c.entry)
	c.holding = false
	c.skipToWritten()
	return nil
}

func (io *IO) appendPlain(c *Cursor, runs []Run) error {
	// Short runs are joined in one command. Long ones go straight from where they are.
	const directBytes = 32 * blockSize
	buf := io.packing[:0]
	for _, run := range runs {
		if len(run.Data) >= directBytes || len(buf)+len(run.Data) > commandBytes {
			if err := io.send(c, buf); err != nil {
				return err
			}
			buf = buf[:0]
		}
		if len(run.Data) < directBytes {
			copy(io.dataOf(io.packing[len(buf):]), run.Data)
			buf = io.packing[:len(buf)+len(run.Data)]
		} else if err := io.send(c, run.Data); err != nil {
			return err
		}
	}
	err := io.send(c, buf)
	c.skipToWritten()
	return err
}

// Pad writes the end of a block that is held back. After an error the cursor must be abandoned.
func (io *IO) Pad(c *Cursor) error {
	if !c.holding {
		return nil
	}
	return io.sendPadded(c, io.lead(c))
}

// End gives up a cursor that has been padded.
func (io *IO) End(c *Cursor) { delete(io.zones.inUse, c.Unit) }

// Abandon gives up a cursor whose unit has failed. If it held a block back, that
// is returned with its place, and must be written elsewhere. Until then it can be read.
func (io *IO) Abandon(c *Cursor) (e extent.Extent, data []byte) {
	io.End(c)
	if !c.holding {
		return e, nil
	}
	b := &io.held.table[c.entry]
	e = extent.Extent{Start: b.block, Count: 1, Place: extent.Place(b.place.Load())}
	io.held.hold(MaxCursors+c.entry, e, b.salt, b.packed[:])
	io.held.release(c.entry)
	return e, append([]byte(nil), b.packed[:ondisk.PackedBytes-ondisk.SumBytes]...)
}

// Saved follows Abandon, once the map no longer has the block in its old place.
func (io *IO) Saved(c *Cursor) { io.held.release(MaxCursors + c.entry) }

// WriteSlots writes blocks without checksums to cache slots.
func (io *IO) WriteSlots(data []byte, slot extent.Place) error {
	return io.media.WriteSlots(data, int(slot))
}
