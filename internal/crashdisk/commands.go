package crashdisk

import "stld/zbd"

// transfer runs a read or a write that lies inside one zone's capacity.
func (d *Disk) transfer(kind Kind, p []byte, offset int64, command func(number int, inside int64) error) (int, error) {
	length := int64(len(p))
	err := d.run(Command{Kind: kind, Offset: offset, Length: length}, func() error {
		number, inside := int(offset/d.geometry.ZoneBytes), offset%d.geometry.ZoneBytes
		if offset < 0 || length == 0 || (offset|length)%blockSize != 0 || number >= len(d.zones) || inside+length > d.zones[number].CapacityBytes {
			return d.refuse("%c of %d bytes at %d", kind, length, offset)
		}
		if c := d.zones[number].Condition; c == zbd.Offline || c == zbd.ReadOnly && kind == Write {
			return ErrMedium
		}
		return command(number, inside)
	})
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// ReadAt implements zbd.Disk.
func (d *Disk) ReadAt(p []byte, offset int64) (int, error) {
	return d.transfer(Read, p, offset, func(number int, inside int64) error {
		z := &d.zones[number]
		if !z.conventional && z.Condition != zbd.Full && inside+int64(len(p)) > int64(len(z.data))*blockSize {
			return d.refuse("read past the write pointer of zone %d", number)
		}
		for i := range int64(len(p) / blockSize) {
			if d.torn[offset/blockSize+i] {
				return ErrMedium
			}
			b := d.stored(offset/blockSize + i)
			if part := p[i*blockSize:][:blockSize]; b == nil {
				clear(part)
			} else {
				copy(part, b[:])
			}
		}
		return nil
	})
}

// WriteAt implements zbd.Disk.
func (d *Disk) WriteAt(p []byte, offset int64) (int, error) {
	return d.transfer(Write, p, offset, func(number int, inside int64) error {
		z := &d.zones[number]
		if z.Condition != zbd.Conventional {
			if inside != z.WrittenBytes {
				return d.refuse("write at %d of zone %d, whose write pointer is at %d", inside, number, z.WrittenBytes)
			}
			if err := d.open(number); err != nil {
				return err
			}
		}
		for i := range int64(len(p) / blockSize) {
			at := offset/blockSize + i
			b := d.landing(at, i, new([blockSize]byte(p[i*blockSize:])))
			if d.torn[at] {
				d.wereTorn[at] = true
				delete(d.torn, at)
			}
			if z.conventional {
				d.older[at], d.blocks[at] = append(d.older[at], d.blocks[at]), b
				continue
			}
			d.remember(number)
			z.data, z.Condition = append(z.data, b), zbd.Opened
			if z.WrittenBytes += blockSize; z.WrittenBytes == z.CapacityBytes {
				z.Condition = zbd.Full
			}
		}
		d.misdirected = nil
		return nil
	})
}

// open refuses a zone beyond the limits. A drive might close another instead, but stld must not count on that.
func (d *Disk) open(number int) error {
	g, open, active := d.geometry, 0, 0
	for i := 0; i < len(d.zones) && g.MaxOpen+g.MaxActive > 0; i++ {
		if c := d.zones[i].Condition; c == zbd.Opened {
			open, active = open+1, active+1
		} else if c == zbd.Closed {
			active++
		}
	}
	if c := d.zones[number].Condition; c != zbd.Opened && g.MaxOpen > 0 && open >= g.MaxOpen || c == zbd.Empty && g.MaxActive > 0 && active >= g.MaxActive {
		return d.refuse("zone %d opened beside %d open and %d active ones", number, open, active)
	}
	return nil
}

func (d *Disk) remember(number int) {
	z := &d.zones[number]
	z.older, d.dirty[number] = append(z.older, zone{Zone: z.Zone, data: z.data}), true
}

func (d *Disk) manage(kind Kind, number int, change func(*zone)) error {
	return d.run(Command{Kind: kind, Offset: int64(number) * d.geometry.ZoneBytes}, func() error {
		switch d.zones[number].Condition {
		case zbd.Conventional:
			return d.refuse("%c of conventional zone %d", kind, number)
		case zbd.ReadOnly, zbd.Offline:
			return ErrMedium
		}
		d.remember(number)
		change(&d.zones[number])
		return nil
	})
}

// ResetZone implements zbd.Device.
func (d *Disk) ResetZone(number int) error {
	return d.manage(Reset, number, func(z *zone) { z.Condition, z.WrittenBytes, z.data, z.former = zbd.Empty, 0, nil, z.data })
}

// FinishZone implements zbd.Device.
func (d *Disk) FinishZone(number int) error {
	return d.manage(Finish, number, func(z *zone) { z.Condition, z.WrittenBytes = zbd.Full, z.CapacityBytes })
}

// OpenZone implements zbd.Device.
func (d *Disk) OpenZone(number int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.open(number)
	if z := &d.zones[number]; err == nil && (z.Condition == zbd.Empty || z.Condition == zbd.Closed) {
		z.Condition = zbd.Opened
	}
	return err
}

// CloseZone implements zbd.Device.
func (d *Disk) CloseZone(number int) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if z := &d.zones[number]; z.Condition == zbd.Opened {
		z.Condition = zbd.Closed
	}
	return nil
}
