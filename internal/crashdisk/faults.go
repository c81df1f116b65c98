package crashdisk

import (
	"maps"
	"math/rand/v2"
	"slices"

	"stld/zbd"
)

// SetCondition makes a zone read-only or offline.
func (d *Disk) SetCondition(zone int, c zbd.Condition) {
	d.mu.Lock()
	defer d.mu.Unlock()
	z := &d.zones[zone]
	z.Condition, z.WrittenBytes, z.older = c, 0, nil
	delete(d.dirty, zone)
}

// DropCached takes one sequential zone back to before some unflushed writes, as a
// drive does after a deferred error. It reports whether any zone had such writes.
func (d *Disk) DropCached(random *rand.Rand) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, i := range slices.Sorted(maps.Keys(d.dirty)) {
		z := &d.zones[i]
		first := len(z.older) // of the states since the last reset or finish
		for first > 0 && len(z.older[first-1].data) == len(z.data)-(len(z.older)-first)-1 {
			first--
		}
		if first < len(z.older) {
			keep := first + random.IntN(len(z.older)-first)
			z.Zone, z.data, z.older = z.older[keep].Zone, slices.Clone(z.older[keep].data), z.older[:keep+1]
			return true
		}
	}
	return false
}

// Forgive forgets the commands that were refused. After DropCached, the host cannot know what it may send.
func (d *Disk) Forgive() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refused = nil
}

// Unflushed lists the conventional blocks that have been written since the last flush.
func (d *Disk) Unflushed() []int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.older))
}

// Tear makes a block unreadable until it is written again.
func (d *Disk) Tear(block int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.torn[block] = true
}

// stored returns a block of the device, or nil if it lies beyond a write pointer.
func (d *Disk) stored(number int64) block {
	z, at := d.zoneOf(number)
	if z.conventional {
		return d.blocks[number]
	}
	if at >= int64(len(z.data)) {
		return nil
	}
	return z.data[at]
}

func (d *Disk) zoneOf(number int64) (z *zone, at int64) {
	zoneBlocks := d.geometry.ZoneBytes / blockSize
	return &d.zones[number/zoneBlocks], number % zoneBlocks
}

// replace changes a block behind the host's back, if there is one.
func (d *Disk) replace(number int64, b block) {
	if z, at := d.zoneOf(number); z.conventional {
		d.blocks[number] = b
	} else if at < int64(len(z.data)) {
		z.data = slices.Clone(z.data)
		z.data[at] = b
	}
}

// Flip changes one bit of a block without an error. It reports whether the block had been written.
func (d *Disk) Flip(number int64, bit int) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	old := d.stored(number)
	if old == nil {
		return false
	}
	changed := *old
	changed[bit/8] ^= 1 << (bit % 8)
	d.replace(number, &changed)
	return true
}

// Misdirect makes the next write succeed and leave its blocks as they were, even from before a
// zone's reset. Its data lands at block number to, or nowhere if that is negative.
func (d *Disk) Misdirect(to int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.misdirected = &to
}

// Behave takes back a Misdirect that no write has met.
func (d *Disk) Behave() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.misdirected = nil
}

// landing returns what a write leaves in a block, which is the i-th of that write.
func (d *Disk) landing(number, i int64, b block) block {
	if d.misdirected == nil {
		return b
	}
	if to := *d.misdirected + i; *d.misdirected >= 0 && to < d.Size()/blockSize {
		d.replace(to, b)
	}
	z, at := d.zoneOf(number)
	if z.conventional {
		return d.blocks[number]
	}
	if at < int64(len(z.former)) {
		return z.former[at]
	}
	return nil
}

// Peek returns what a block holds, or nil, with no command.
func (d *Disk) Peek(block int64) *[blockSize]byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stored(block)
}
