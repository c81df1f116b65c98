package zonelog_test

import (
	"testing"
	"testing/synctest"
	"time"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/stl/internal/zonelog"
	"stld/zbd"
)

// beginCopy starts a copy of the first blocks of the volume.
func beginCopy(r *logtest.Rig, count int32) *zonelog.Copy {
	c, err := r.Tx.NewCopy(count)
	r.Must(err)
	r.Tx.Begin(c, r.Extents(0, count), nil)
	return c
}

// relocate writes all that is left of a copy, and counts it.
func relocate(r *logtest.Rig, c *zonelog.Copy) (blocks int32) {
	for !c.Done() && blocks < int32(r.Tx.Map().Blocks()) { // a copy that never ends shows in the count
		target, limit, err := r.Tx.Allot((*zonelog.Tx).ForCompaction)
		r.Must(err)
		n, err := r.Tx.Relocate(c, target, limit)
		r.Must(err)
		blocks += n
	}
	return blocks
}

type noWatcher struct{}

func (noWatcher) Left(extent.Extent)    {}
func (noWatcher) Entered(extent.Extent) {}

func useSlots(r *logtest.Rig) { r.Tx.UseSlots(space.NewSlots(r.State.ConventionalSlots), noWatcher{}) }

func store(r *logtest.Rig, dest extent.Extent) error {
	_, err := r.Tx.Store(dest, r.Fresh(dest.Start, dest.Count))
	return err
}

func TestAChangeBetweenReadAndRelocationWins(t *testing.T) {
	for name, change := range map[string]func(*logtest.Rig){
		"write":    func(r *logtest.Rig) { r.Append(placer.Bulk, 3, 2) },
		"trim":     func(r *logtest.Rig) { r.Trim(3, 2) },
		"in place": func(r *logtest.Rig) { r.Must(store(r, extent.Extent{Start: 3, Count: 2, Place: 3})) },
	} {
		t.Run(name, func(t *testing.T) {
			r := logtest.New(t)
			useSlots(r)
			r.Must(store(r, extent.Extent{Count: 10}))
			c := beginCopy(r, 10)
			r.Must(r.Tx.ReadAll(c))
			change(r)
			place := r.PlaceOf(3)
			if moved := relocate(r, c); moved != 8 || r.PlaceOf(3) != place || r.PlaceOf(5).Cached() {
				t.Errorf("%d blocks were moved, and the map has %v", moved, r.Extents(0, 10))
			}
			r.Check()
		})
	}
}

func TestAStagedWriteHidesARelocation(t *testing.T) {
	r := logtest.New(t)
	zone := r.Zone(0, 10)
	c := beginCopy(r, 10)
	r.Must(r.Tx.ReadAll(c))
	r.Stage(4, 1)
	if relocate(r, c); r.Tx.Space().Live(zone) != 0 {
		t.Error("the staged block keeps its old zone in use")
	}
	r.Check()
}

func TestAZoneThatIsFreedBetweenTwoReadsIsNotRead(t *testing.T) {
	r := logtest.New(t)
	r.Zone(0, 10)
	r.Zone(10, 10)
	c := beginCopy(r, 20)
	_, err := c.Read(1)
	if r.Must(err); !c.Reading() {
		t.Fatal("one read took both zones")
	}
	r.Trim(10, 10)
	r.Must(r.Tx.Commit())
	if reset, err := r.Tx.ResetZone(); !reset || err != nil {
		t.Fatal(reset, err)
	}
	if reads := r.Commands(crashdisk.Read, func() { r.Must(r.Tx.ReadAll(c)) }); len(reads) > 0 {
		t.Errorf("it read %v", reads)
	}
	if moved := relocate(r, c); moved != 10 {
		t.Errorf("%d blocks were moved", moved)
	}
	r.Check()
}

func TestABadSectorIsRecordedBeforeTheCopyReadsOn(t *testing.T) {
	r := logtest.New(t)
	r.Zone(0, 40)
	bad := r.SectorOf(5) // it has the end of block 4 too
	r.Disk.Tear(bad)
	c := beginCopy(r, 40)
	reads := r.Commands(crashdisk.Read, func() {
		for c.Reading() {
			_, err := c.Read(1)
			r.Must(err)
		}
	})
	tries := 0
	for _, read := range reads {
		if read.Offset <= bad*4096 && bad*4096 < read.Offset+read.Length {
			tries++
		}
	}
	if lost, err := r.Tx.GiveUp(c); lost != 1 || err != nil || tries > 5 || !c.Reading() {
		t.Fatalf("%d blocks were given up after %d tries: %v", lost, tries, err)
	}
	if !r.AfterCut().Map.At(4, 5).Place.IsLost() {
		t.Error("the loss is not durable")
	}
	r.Must(r.Tx.ReadAll(c))
	if moved := relocate(r, c); moved != 38 {
		t.Errorf("%d blocks were moved", moved)
	}
	r.Check(4, 5)
}

func TestAnOptionalCopyLeavesWhatItCannotRead(t *testing.T) {
	r := logtest.New(t)
	r.Zone(0, 4)
	r.Zone(4, 4)
	r.Disk.Tear(r.SectorOf(1))
	c, err := r.Tx.NewOptionalCopy(8)
	r.Must(err)
	extents := r.Extents(0, 8)
	r.Tx.Begin(c, extents, nil)
	r.Must(r.Tx.ReadAll(c))
	if c.Find(extents[0]) != nil || c.Find(extents[1]) != nil || r.Tx.Map().Total().Lost > 0 {
		t.Errorf("it read on after a failure, or gave blocks up: %v", r.Extents(0, 8))
	}
}

func TestOneReadMeetsOnlyOneBadBlock(t *testing.T) {
	r := logtest.New(t)
	var extents []extent.Extent // neighbours on the disk, of a block each
	for b := range extent.Block(20) {
		r.Append(placer.Bulk, 2*b, 1)
		extents = append(extents, r.Extents(2*b, 1)...)
	}
	r.Must(r.Tx.Commit())
	for _, e := range extents[4:] {
		r.Disk.Tear(r.SectorOf(e.Start))
	}
	c, err := r.Tx.NewCopy(20)
	r.Must(err)
	for r.Tx.Begin(c, extents, nil); c.Reading(); r.Must(err) {
		_, err = c.Read(1)
	}
	if lost, err := r.Tx.GiveUp(c); lost != 1 || err != nil {
		t.Errorf("%d bad blocks were read before any was recorded: %v", lost, err)
	}
}

func TestPiecesAreReadSideBySideUnlessTheyShareASector(t *testing.T) {
	for _, c := range []struct {
		name   string
		stride extent.Block
		want   time.Duration
	}{{"apart", 4, time.Second}, {"touching", 1, 4 * time.Second}} {
		synctest.Test(t, func(t *testing.T) {
			r := logtest.New(t)
			r.Zone(0, 20)
			var pieces []extent.Extent
			for i := range extent.Block(4) {
				pieces = append(pieces, r.Extents(i*c.stride, 1)...)
			}
			copied, err := r.Tx.NewCopy(4)
			r.Must(err)
			r.Tx.Begin(copied, pieces, nil)
			r.Fault = func(crashdisk.Command) error { time.Sleep(time.Second); return nil }
			began := time.Now()
			reads := r.Commands(crashdisk.Read, func() {
				for copied.Reading() {
					_, err := copied.Read(4)
					r.Must(err)
				}
			})
			r.Fault = nil
			took, sectors := time.Since(began), map[int64]bool{}
			for _, read := range reads {
				for at := read.Offset; at < read.Offset+read.Length; at += zbd.BlockSize {
					if sectors[at] {
						t.Errorf("%s: a sector is read twice in %v", c.name, reads)
					}
					sectors[at] = true
				}
			}
			if moved := relocate(r, copied); took != c.want || moved != 4 {
				t.Errorf("%s: %d blocks took %v", c.name, moved, took)
			}
			r.Check()
		})
	}
}
