// Package crashdisk is a zoned device for tests. It lives in memory, has a
// volatile write cache that a power cut partly loses, and fails on demand.
package crashdisk

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"stld/zbd"
)

const blockSize = zbd.BlockSize

// ErrMedium is the error of an injected fault.
var ErrMedium = errors.New("medium error")

// A block never changes once it is stored. Nil reads as zeros.
type block = *[blockSize]byte

// Kind is a kind of command.
type Kind byte

// The kinds of command.
const (
	Read   Kind = 'R'
	Write  Kind = 'W'
	Flush  Kind = 'F'
	Reset  Kind = 'Z'
	Finish Kind = 'E'
)

// Command is a command as a Hook sees it.
type Command struct {
	Kind           Kind
	Offset, Length int64
	// Done is false in the call before the command, and true in the one after it.
	Done bool
}

// Disk is a zbd.Device; with one conventional zone it also serves as a cache device.
type Disk struct {
	// Hook, if set, is called before and after each command, with no lock held. The
	// command fails with its error. It may panic, to stop the process just there.
	Hook func(Command) error

	geometry    zbd.Geometry
	mu          sync.Mutex
	zones       []zone
	blocks      map[int64]block   // of the conventional zones
	older       map[int64][]block // the versions since the last flush, that one first
	dirty       map[int]bool      // sequential zones with unflushed commands
	torn        map[int64]bool    // unreadable blocks
	wereTorn    map[int64]bool    // at the last flush, and written since
	misdirected *int64
	refused     error
}

type zone struct {
	zbd.Zone
	conventional bool // whatever its condition
	data         []block
	former       []block // the data before the last reset
	older        []zone  // each state since the last flush, that one first
}

// New returns an empty disk. Zones are given as the device would report them.
func New(g zbd.Geometry, zones []zbd.Zone) *Disk {
	g.Zones, g.GranularityBytes = len(zones), blockSize
	d := &Disk{geometry: g, blocks: map[int64]block{}, older: map[int64][]block{}, dirty: map[int]bool{}, torn: map[int64]bool{}, wereTorn: map[int64]bool{}}
	for _, z := range zones {
		d.zones = append(d.zones, zone{Zone: z, conventional: z.Condition == zbd.Conventional})
	}
	return d
}

// Plain returns a disk that can be written anywhere.
func Plain(blocks int64) *Disk {
	return New(zbd.Geometry{ZoneBytes: blocks * blockSize}, []zbd.Zone{{CapacityBytes: blocks * blockSize}})
}

// Clone copies a disk, with all its writes durable.
func (d *Disk) Clone() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := New(d.geometry, nil)
	c.geometry, c.blocks, c.torn = d.geometry, maps.Clone(d.blocks), maps.Clone(d.torn)
	for _, z := range d.zones {
		c.zones = append(c.zones, zone{Zone: z.Zone, conventional: z.conventional, data: slices.Clone(z.data)})
	}
	return c
}

// Cut loses power. Each conventional block keeps any one of its versions since
// the last flush, and each sequential zone a prefix of its commands.
func (d *Disk) Cut(random *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// All, nothing and half each find faults that the others rarely do.
	keep := []float64{0, 0.1, 0.5, 0.9, 1}[random.IntN(5)]
	for _, at := range slices.Sorted(maps.Keys(d.older)) {
		if versions := d.older[at]; random.Float64() >= keep {
			version := random.IntN(len(versions))
			d.blocks[at] = versions[version]
			if version == 0 && d.wereTorn[at] {
				d.torn[at] = true
			}
		}
	}
	keep = []float64{0, 0.5, 1}[random.IntN(3)]
	for _, i := range slices.Sorted(maps.Keys(d.dirty)) {
		if states := d.zones[i].older; random.Float64() >= keep {
			d.zones[i] = states[random.IntN(len(states))]
			d.zones[i].data = slices.Clone(d.zones[i].data)
		}
	}
	d.settle()
	for i := range d.zones {
		if d.zones[i].Condition == zbd.Opened {
			d.zones[i].Condition = zbd.Closed
		}
	}
}

func (d *Disk) settle() {
	clear(d.older)
	clear(d.wereTorn)
	for i := range d.dirty {
		d.zones[i].older = nil
	}
	clear(d.dirty)
}

// Refused returns the first command that broke a rule of zones, or nil.
func (d *Disk) Refused() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.refused
}

func (d *Disk) refuse(format string, args ...any) error {
	err := fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), zbd.ErrRefused)
	if d.refused == nil {
		d.refused = err
	}
	return err
}

// run brackets a command with the hook.
func (d *Disk) run(c Command, command func() error) error {
	if d.Hook != nil {
		if err := d.Hook(c); err != nil {
			return err
		}
	}
	d.mu.Lock()
	err := command()
	d.mu.Unlock()
	if c.Done = true; err == nil && d.Hook != nil {
		err = d.Hook(c)
	}
	return err
}

// Geometry implements zbd.Device.
func (d *Disk) Geometry() zbd.Geometry { return d.geometry }

// Size implements zbd.Disk.
func (d *Disk) Size() int64 { return d.geometry.ZoneBytes * int64(d.geometry.Zones) }

// Close implements zbd.Disk. The disk stays usable.
func (d *Disk) Close() error { return nil }

// Flush implements zbd.Disk.
func (d *Disk) Flush() error {
	return d.run(Command{Kind: Flush}, func() error { d.settle(); return nil })
}

// ReportZones implements zbd.Device.
func (d *Disk) ReportZones(first int, zones []zbd.Zone) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := min(len(zones), len(d.zones)-first)
	for i := range n {
		zones[i] = d.zones[first+i].Zone
	}
	return n, nil
}
