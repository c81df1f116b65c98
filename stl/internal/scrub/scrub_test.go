package scrub

import (
	"testing"

	"github.com/rs/zerolog"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/logtest"
)

type rig struct {
	*logtest.Rig
	*Scrubber
	t *testing.T
}

// newRig has begun a scrub of three zones, with 40 blocks of a band in each.
func newRig(t *testing.T) rig {
	r := logtest.New(t)
	r.Tuning.ScanExtents = 1 // each pass over the map is left to Read
	for band := range 3 {
		r.Zone(r.Tx.Map().Start(band), 40)
	}
	const movesSlots, addChecksums = true, false
	s, err := New(r.Log, r.Tx, movesSlots, r.Tuning, zerolog.Nop())
	r.Must(err)
	r.Must(s.Start(r.Tx, addChecksums))
	return rig{r, s, t}
}

// runUntil takes steps until a condition holds, or there is no step to take. It reports which.
func (r rig) runUntil(holds func() bool) bool {
	for range 1000 {
		if holds() {
			return true
		}
		if r.Reading() {
			r.Must(r.Read(1))
			continue
		}
		worked, err := r.Step(r.Tx)
		if r.Must(err); !worked {
			return false
		}
	}
	r.t.Fatal("the scrub does not end")
	return false
}

// finish runs a scrub to its end, and returns how many damaged blocks it has durably counted.
func (r rig) finish() uint32 {
	r.runUntil(func() bool { return false })
	m := r.AfterCut().Map
	if running, paused := State(m); running || paused || m.Note(ondisk.NoteScrubEnded) == 0 || r.Left() != 0 {
		r.t.Errorf("running is %t and paused %t, with %d blocks left", running, paused, r.Left())
	}
	return m.Note(ondisk.NoteScrubDamaged)
}

func TestDamageIsRecordedAtOnce(t *testing.T) {
	r := newRig(t)
	r.Disk.Tear(r.SectorOf(5))
	r.Disk.Flip(r.SectorOf(130), 8*2000)
	all := r.Left()
	if !r.runUntil(func() bool { return r.PlaceOf(4).IsLost() }) || r.Left() != all || r.AfterCut().Map.Total().Lost == 0 {
		t.Error("the loss was not made durable before its run ended")
	}
	if damaged := r.finish(); damaged != 3 {
		t.Errorf("%d blocks are counted", damaged)
	}
	r.Check(4, 5, 130)
}

func TestADamagedBlockThatIsWrittenMeanwhileIsNotLost(t *testing.T) {
	r := newRig(t)
	r.Disk.Flip(r.SectorOf(5), 8*2000)
	if !r.runUntil(func() bool { return r.runBlocks > 0 && !r.Reading() }) {
		t.Fatal("no run was read")
	}
	r.Zone(5, 1)
	if damaged := r.finish(); damaged != 0 {
		t.Errorf("%d blocks are counted", damaged)
	}
	r.Check()
}

func TestOnlyBlocksThatNeededASecondTryAreMoved(t *testing.T) {
	r := newRig(t)
	weak, sound, offset := r.PlaceOf(64), r.PlaceOf(0), r.SectorOf(64)*4096
	r.Fault = func(c crashdisk.Command) error {
		if c.Kind != crashdisk.Read || c.Offset != offset {
			return nil
		}
		r.Fault = nil
		return crashdisk.ErrMedium
	}
	if damaged := r.finish(); damaged != 0 || r.PlaceOf(64) == weak || r.PlaceOf(0) != sound {
		t.Errorf("%d blocks are counted, and the map has %v", damaged, r.Extents(0, 128))
	}
	r.Check()
}

func TestDamagedMetadataIsWrittenAnew(t *testing.T) {
	r := newRig(t)
	r.Disk.Tear(0) // a superblock
	if damaged := r.finish(); damaged != 1 || len(r.AfterCut().Damage) > 0 {
		t.Errorf("%d blocks are counted, and a start finds %q", damaged, r.AfterCut().Damage)
	}
}

func TestAPausedScrubGoesOnUnlessItIsForgotten(t *testing.T) {
	for forget, lost := range map[bool][]extent.Block{false: {130}, true: {5, 130}} {
		r := newRig(t)
		r.runUntil(func() bool { return r.Left() <= 80 && r.Reading() }) // in the second zone
		r.Must(r.Stop(r.Tx, forget))
		if worked, err := r.Step(r.Tx); worked || err != nil || r.Busy() {
			t.Fatal("it goes on while it is stopped:", err)
		}
		r.Disk.Flip(r.SectorOf(5), 8*2000)
		r.Disk.Flip(r.SectorOf(130), 8*2000)
		const addChecksums = false
		r.Must(r.Start(r.Tx, addChecksums))
		if damaged := r.finish(); int(damaged) != len(lost) || !r.PlaceOf(lost[0]).IsLost() {
			t.Errorf("with forget %t, %d blocks are counted", forget, damaged)
		}
	}
}
