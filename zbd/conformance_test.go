package zbd

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func wantRefused(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, ErrRefused) {
		t.Fatalf("%s: got %v, want ErrRefused", what, err)
	}
}

// pattern is the data that the tests keep at an offset.
func pattern(offset int64, length int) []byte {
	p := Buffer(length)
	for i := 0; i < length; i += BlockSize {
		random := rand.NewPCG(uint64(offset)+uint64(i), 1)
		for j := i; j < min(i+BlockSize, length); j += 64 {
			p[j] = byte(random.Uint64()) | 1
		}
	}
	return p
}

// rig is an open device whose sequential zones began empty.
type rig struct {
	*testing.T
	Device
	path       string
	sequential []int
}

func newRig(t *testing.T, path string) *rig {
	d, err := Open(path, false)
	must(t, err)
	r := &rig{T: t, Device: d, path: path}
	t.Cleanup(func() { must(t, r.Close()) })
	zones, err := Zones(d)
	must(t, err)
	for i, z := range zones {
		if z.Condition != Conventional {
			r.sequential = append(r.sequential, i)
			if z.Condition != Empty {
				must(t, d.ResetZone(i))
			}
		}
	}
	return r
}

func (r *rig) reopen(readOnly bool) {
	must(r.T, r.Close())
	d, err := Open(r.path, readOnly)
	must(r.T, err)
	r.Device = d
}

func (r *rig) start(zone int) int64 { return int64(zone) * r.Geometry().ZoneBytes }

func (r *rig) zone(zone int) Zone {
	var z [1]Zone
	_, err := r.ReportZones(zone, z[:])
	must(r.T, err)
	return z[0]
}

func (r *rig) write(zone int, at int64, length int) error {
	_, err := r.WriteAt(pattern(r.start(zone)+at, length), r.start(zone)+at)
	return err
}

func (r *rig) wantData(zone int, at int64, length int) {
	r.Helper()
	got := Buffer(length)
	_, err := r.ReadAt(got, r.start(zone)+at)
	must(r.T, err)
	if !bytes.Equal(got, pattern(r.start(zone)+at, length)) {
		r.Fatalf("zone %d has wrong data in %d bytes at %d", zone, length, at)
	}
}

func (r *rig) wantZone(zone int, condition Condition, written int64) {
	r.Helper()
	if z := r.zone(zone); z.Condition != condition || z.WrittenBytes != written {
		r.Fatalf("zone %d is %+v, want condition %d and %d bytes", zone, z, condition, written)
	}
}

// conform checks what every Device must do. It destroys the data at path.
func conform(t *testing.T, path string) {
	for _, test := range []struct {
		name string
		run  func(*rig)
	}{
		{"report", conformReport}, {"conventional", conformConventional}, {"life", conformLife},
		{"fill", conformFill}, {"refusals", conformRefusals}, {"stale", conformStale},
		{"unaligned memory", conformUnalignedMemory}, {"open limit", conformOpenLimit},
		{"active limit", conformActiveLimit}, {"concurrent", conformConcurrent}, {"reopen", conformReopen},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(newRig(t, path)) })
	}
}

func conformReport(r *rig) {
	g := r.Geometry()
	r.Logf("%+v", g)
	if r.Size() <= r.start(g.Zones-1) || r.Size() > r.start(g.Zones) || BlockSize%g.GranularityBytes != 0 {
		r.Fatalf("%d bytes do not fit %+v", r.Size(), g)
	}
	must(r.T, r.write(g.Zones-1, 0, BlockSize))
	zones, err := Zones(r)
	must(r.T, err)
	if len(zones) != g.Zones || zones[g.Zones-1].WrittenBytes != BlockSize {
		r.Fatalf("%d zones, the last %+v", len(zones), zones[len(zones)-1])
	}
	tail := make([]Zone, 5)
	if n, err := r.ReportZones(g.Zones-2, tail); err != nil || !slices.Equal(tail[:n], zones[g.Zones-2:]) {
		r.Fatalf("the last two zones: %v, %v", tail[:n], err)
	}
	if n, err := r.ReportZones(g.Zones, tail); n != 0 || err != nil {
		r.Fatalf("a report at the end: %d, %v", n, err)
	}
}

func conformConventional(r *rig) {
	if r.zone(0).Condition != Conventional {
		r.Skip("the device begins with a sequential zone")
	}
	for _, at := range []int64{5 * BlockSize, 0, 5 * BlockSize, r.Geometry().ZoneBytes - BlockSize} {
		must(r.T, r.write(0, at, BlockSize))
		r.wantData(0, at, BlockSize)
	}
	r.wantZone(0, Conventional, 0)
	if r.ResetZone(0) == nil {
		r.Fatal("reset a conventional zone")
	}
}

func conformLife(r *rig) {
	z := r.sequential[0]
	r.wantZone(z, Empty, 0)
	must(r.T, r.OpenZone(z))
	r.wantZone(z, Opened, 0)
	must(r.T, r.CloseZone(z))
	// QEMU's ZNS drive calls a zone closed even if it is blank.
	if got := r.zone(z); got.Condition == Opened || got.WrittenBytes != 0 {
		r.Fatalf("a blank zone is %+v after CloseZone", got)
	}
	must(r.T, r.write(z, 0, 2*BlockSize))
	r.wantZone(z, Opened, 2*BlockSize)
	must(r.T, r.CloseZone(z))
	r.wantZone(z, Closed, 2*BlockSize)
	must(r.T, r.write(z, 2*BlockSize, BlockSize))
	r.wantZone(z, Opened, 3*BlockSize)
	must(r.T, r.FinishZone(z))
	r.wantZone(z, Full, r.zone(z).CapacityBytes)
	r.wantData(z, 0, 3*BlockSize)
	wantRefused(r.T, "a write to a finished zone", r.write(z, 3*BlockSize, BlockSize))
	must(r.T, r.ResetZone(z))
	must(r.T, r.ResetZone(z))
	r.wantZone(z, Empty, 0)
}

// conformFill writes the last zone, which may be short, with a write so large that the kernel splits it.
func conformFill(r *rig) {
	z := r.Geometry().Zones - 1
	capacity := r.zone(z).CapacityBytes
	must(r.T, r.write(z, 0, int(capacity)-BlockSize))
	wantRefused(r.T, "a write past the capacity", r.write(z, capacity-BlockSize, 2*BlockSize))
	must(r.T, r.write(z, capacity-BlockSize, BlockSize))
	r.wantZone(z, Full, capacity)
	r.wantData(z, 0, int(capacity))
	wantRefused(r.T, "a write to a full zone", r.write(z, 0, BlockSize))
	must(r.T, r.ResetZone(z))
	r.wantZone(z, Empty, 0)
}

func conformRefusals(r *rig) {
	z, g := r.sequential[0], r.Geometry()
	must(r.T, r.write(z, 0, BlockSize))
	_, across := r.ReadAt(Buffer(2*BlockSize), r.start(z+1)-BlockSize)
	_, beyond := r.ReadAt(Buffer(BlockSize), r.Size())
	_, before := r.ReportZones(-1, make([]Zone, 1))
	for what, err := range map[string]error{
		"a write behind the pointer":   r.write(z, 0, BlockSize),
		"a write ahead of the pointer": r.write(z, 2*BlockSize, BlockSize),
		"a misaligned length":          r.write(z, BlockSize, 512),
		"a misaligned offset":          r.write(z, BlockSize+512, BlockSize),
		"a write across zones":         r.write(0, g.ZoneBytes-BlockSize, 2*BlockSize),
		"a negative offset":            r.write(0, -BlockSize, BlockSize),
		"a read across zones":          across,
		"a read past the end":          beyond,
		"a report of zone -1":          before,
		"a reset past the end":         r.ResetZone(g.Zones),
	} {
		wantRefused(r.T, what, err)
	}
	must(r.T, r.write(z, BlockSize, BlockSize))
	r.wantData(z, 0, 2*BlockSize)
}

func conformStale(r *rig) {
	z := r.sequential[0]
	must(r.T, r.write(z, 0, 2*BlockSize))
	must(r.T, r.ResetZone(z))
	must(r.T, r.write(z, 0, BlockSize))
	got := Buffer(BlockSize)
	_, err := r.ReadAt(got, r.start(z)+BlockSize)
	if err == nil && bytes.Equal(got, pattern(r.start(z)+BlockSize, BlockSize)) {
		r.Fatal("a read past the write pointer gave data from before the reset")
	}
}

func conformUnalignedMemory(r *rig) {
	z := r.sequential[0]
	length := int(min(r.zone(z).CapacityBytes, bounceBytes+2*BlockSize))
	want, p := pattern(r.start(z), length), Buffer(length + 1)[1:]
	copy(p, want)
	_, err := r.WriteAt(p, r.start(z))
	must(r.T, err)
	r.wantData(z, 0, length)
	clear(p)
	if n, err := r.ReadAt(p, r.start(z)); n != length || err != nil || !bytes.Equal(p, want) {
		r.Fatalf("a wrong read of %d bytes: %v", n, err)
	}
}

func conformOpenLimit(r *rig) {
	limit := r.Geometry().MaxOpen
	if limit == 0 {
		r.Skip("the device has no limit")
	}
	zones, open := r.sequential[:limit+1], 0
	for _, z := range zones {
		must(r.T, r.write(z, 0, BlockSize))
	}
	for _, z := range zones {
		if r.zone(z).Condition == Opened {
			open++
		}
	}
	if open != limit {
		r.Fatalf("%d zones are open, want %d", open, limit)
	}
	for _, z := range zones {
		must(r.T, r.ResetZone(z))
	}
	for _, z := range zones[:limit] {
		must(r.T, r.OpenZone(z))
	}
	wantRefused(r.T, "one open too many", r.OpenZone(zones[limit]))
	wantRefused(r.T, "a write while all are explicitly open", r.write(zones[limit], 0, BlockSize))
	must(r.T, r.CloseZone(zones[0]))
	must(r.T, r.write(zones[limit], 0, BlockSize))
}

func conformActiveLimit(r *rig) {
	limit := r.Geometry().MaxActive
	if limit == 0 {
		r.Skip("the device has no limit")
	}
	for _, z := range r.sequential[:limit] {
		must(r.T, r.write(z, 0, BlockSize))
		must(r.T, r.CloseZone(z))
	}
	wantRefused(r.T, "one active zone too many", r.write(r.sequential[limit], 0, BlockSize))
	must(r.T, r.FinishZone(r.sequential[0]))
	must(r.T, r.write(r.sequential[limit], 0, BlockSize))
}

func conformConcurrent(r *rig) {
	const blocks = 16
	var writers errgroup.Group
	for _, z := range r.sequential[:4] {
		writers.Go(func() (err error) {
			for i := range int64(blocks) {
				err = errors.Join(err, r.write(z, i*BlockSize, BlockSize))
			}
			return errors.Join(err, r.Flush())
		})
	}
	must(r.T, writers.Wait())
	for _, z := range r.sequential[:4] {
		r.wantData(z, 0, blocks*BlockSize)
	}
}

func conformReopen(r *rig) {
	z := r.sequential[0]
	must(r.T, r.write(z, 0, BlockSize))
	must(r.T, r.CloseZone(z))
	must(r.T, r.FinishZone(z+1))
	if _, err := Open(r.path, true); !errors.Is(err, ErrBusy) {
		r.Fatalf("a second Open: got %v, want ErrBusy", err)
	}
	r.reopen(true)
	r.wantZone(z, Closed, BlockSize)
	r.wantZone(z+1, Full, r.zone(z+1).CapacityBytes)
	r.wantData(z, 0, BlockSize)
	must(r.T, r.Flush())
	if r.write(z, BlockSize, BlockSize) == nil || r.ResetZone(z) == nil {
		r.Fatal("changed a device that is open only for reading")
	}
}

// conformDisk checks what every Disk must do, and closes it.
func conformDisk(t *testing.T, d Disk) {
	last := d.Size() - BlockSize
	_, err := d.WriteAt(pattern(last, BlockSize), last)
	must(t, errors.Join(err, d.Flush()))
	got := Buffer(BlockSize + 1)[1:]
	if _, err := d.ReadAt(got, last); err != nil || !bytes.Equal(got, pattern(last, BlockSize)) {
		t.Fatalf("a wrong read: %v", err)
	}
	_, err = d.WriteAt(got, d.Size())
	wantRefused(t, "a write past the end", err)
	must(t, d.Close())
}
