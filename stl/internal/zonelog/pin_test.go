package zonelog_test

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/stl/internal/logtest"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
)

// holdRead starts a read of block 0, and stops it at the disk. Finish lets it end, and checks that it gave the data of its start.
func holdRead(t *testing.T, r *logtest.Rig) (finish func()) {
	want, got := make([]byte, 4096), make([]byte, 4096)
	r.Must(r.Log.Read(want, 0))
	r.Tx.ForgetReads()
	reached, release, ended := make(chan struct{}), make(chan struct{}), make(chan error)
	hold := sync.OnceFunc(func() { close(reached); <-release })
	r.Fault = func(c crashdisk.Command) error {
		if c.Kind == crashdisk.Read {
			hold()
		}
		return nil
	}
	go func() { ended <- r.Log.Read(got, 0) }()
	<-reached
	finish = sync.OnceFunc(func() {
		close(release)
		if err := <-ended; err != nil || !bytes.Equal(got, want) {
			t.Errorf("the read did not give the data of its start: %v", err)
		}
	})
	t.Cleanup(finish)
	return finish
}

// start runs a job beside the test.
func start(job func() error) <-chan error {
	ended := make(chan error, 1)
	go func() { ended <- job() }()
	return ended
}

func commitBesideTheRead(t *testing.T, r *logtest.Rig) {
	select {
	case err := <-start(r.Tx.Commit):
		r.Must(err)
	case <-time.After(10 * time.Second):
		t.Fatal("the commit waits for the read")
	}
}

// expectWait checks that a job ends only once the read has.
func expectWait(t *testing.T, r *logtest.Rig, finishRead func(), job func() error) {
	ended := start(job)
	select {
	case err := <-ended:
		t.Fatalf("the place of a running read was reused: %v", err)
	case <-time.After(30 * time.Millisecond):
	}
	finishRead()
	r.Must(<-ended)
}

func TestAPinnedZoneIsFreedButNotReset(t *testing.T) {
	r := logtest.New(t)
	zone := r.Zone(0, 10)
	finish := holdRead(t, r)
	r.Trim(0, 10)
	if commitBesideTheRead(t, r); r.Tx.Space().State(zone) != space.Free {
		t.Fatal("the commit did not free the zone")
	}
	if reset, err := r.Tx.ResetZone(); reset || err != nil {
		t.Fatal(reset, err)
	}
	for range 2 * r.Tx.Space().Zones.Size { // round the disk
		if r.Zone(20, 1) == zone {
			t.Fatal("the zone was reused")
		}
	}
	finish()
	r.Check()
}

func TestTheLastFreeZoneWaitsForItsRead(t *testing.T) {
	r := logtest.New(t)
	zone := r.Zone(0, 10)
	finish := holdRead(t, r)
	r.Trim(0, 10)
	commitBesideTheRead(t, r)
	for other := range r.Tx.Space().FreeZones(zone + 1) {
		r.Tx.Space().Retire(other)
	}
	expectWait(t, r, finish, func() error {
		_, _, err := r.Tx.ForCompaction()
		return err
	})
	if r.Append(placer.Moved, 20, 1); r.UnitOf(20) != zone {
		t.Errorf("zone %d was taken, and not %d", r.UnitOf(20), zone)
	}
}

func TestAPinnedSlotIsNotWritten(t *testing.T) {
	r := logtest.New(t)
	useSlots(r)
	r.Must(store(r, extent.Extent{Start: 0, Count: 1, Place: 7}))
	finish := holdRead(t, r)
	r.Trim(0, 1)
	commitBesideTheRead(t, r)
	expectWait(t, r, finish, func() error { return store(r, extent.Extent{Start: 30, Count: 1, Place: 7}) })
	r.Check()
}
