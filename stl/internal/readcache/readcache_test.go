package readcache

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/policy"
)

const volumeBlocks, deviceSlots, hotBlocks = 256, 128, 16

// rig is a cache, with the volume and the device behind it.
type rig struct {
	*Cache
	t             *testing.T
	volume, slots []byte
	logged        bytes.Buffer
	// afterRead, if set, is called once, when the volume has been read.
	afterRead     func()
	writeError    error
	reads, writes int // of the volume's blocks, and to the device
}

type source struct{ *rig }

func (s source) Read(p []byte, first extent.Block) error {
	s.reads += copy(p, s.volume[first*blockSize:]) / blockSize
	if after := s.afterRead; after != nil {
		s.afterRead = nil
		after()
	}
	return nil
}

func (r *rig) ReadSlots(p []byte, slot int) error {
	copy(p, r.slots[slot*blockSize:])
	return nil
}

func (r *rig) WriteScratch(p []byte, slot int) error {
	if r.writes++; r.writeError == nil {
		copy(r.slots[slot*blockSize:], p)
	}
	return r.writeError
}

func newRig(t *testing.T) *rig {
	settings := conf.Default("test", "test").ReadCache
	settings.SizeBytes, settings.RAMBytes, settings.Period = 64*blockSize, 4*blockSize, hotBlocks
	cache, err := New(settings, &ondisk.Layout{DeviceSlots: deviceSlots}, &policy.Span{To: deviceSlots}, 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{Cache: cache, t: t, volume: make([]byte, volumeBlocks*blockSize), slots: make([]byte, deviceSlots*blockSize)}
	_, _ = rand.NewChaCha8([32]byte{1}).Read(r.volume) // it never fails
	const dryRun = false
	r.Start(source{r}, r, volumeBlocks, func(extent.Extent) bool { return true }, dryRun, zerolog.New(&r.logged))
	return r
}

func (r *rig) write(b extent.Block) {
	r.volume[b*blockSize]++
	r.Invalidate(b, b+1)
}

func (r *rig) expect(b extent.Block) {
	r.t.Helper()
	got := make([]byte, blockSize)
	if err := r.Read(got, b); err != nil || !bytes.Equal(got, blockAt(r.volume, int(b))) {
		r.t.Fatalf("block %d does not have its newest data: %v", b, err)
	}
}

// readHot reads more blocks than the RAM holds some times over, and counts those that came from the volume.
func (r *rig) readHot(rounds int) int {
	r.t.Helper()
	before := r.reads
	for i := range rounds * hotBlocks {
		if r.expect(extent.Block(i % hotBlocks)); r.CountRequest() {
			r.Pull()
		}
	}
	return r.reads - before
}

func TestHotBlocksComeFromTheCacheUntilTheyAreWritten(t *testing.T) {
	r := newRig(t)
	r.readHot(8)
	if misses := r.readHot(1); misses != 0 || r.Counts.SSDHits.Load() == 0 {
		t.Fatalf("%d misses, and %d hits on the device", misses, r.Counts.SSDHits.Load())
	}
	r.write(3)
	if misses := r.readHot(1); misses == 0 {
		t.Error("the written block was not read again")
	}
}

func TestADamagedLineIsAMiss(t *testing.T) {
	r := newRig(t)
	r.readHot(8)
	for slot := range deviceSlots {
		blockAt(r.slots, slot)[9]++
	}
	if misses := r.readHot(1); misses == 0 || r.Failure() != nil {
		t.Error(misses, r.Failure())
	}
}

func TestAWriteDuringAMissIsNotHidden(t *testing.T) {
	r := newRig(t)
	r.afterRead = func() { r.write(3) }
	if err := r.Read(make([]byte, blockSize), 3); err != nil {
		t.Fatal(err)
	}
	r.expect(3)
}

func TestADeviceThatTakesNoWritesIsDroppedAfterOneFailure(t *testing.T) {
	r := newRig(t)
	r.writeError = errors.New("worn out")
	r.readHot(8)
	if r.writes != 1 || !errors.Is(r.Failure(), r.writeError) || strings.Count(r.logged.String(), `"warn"`) != 1 {
		t.Fatalf("%d writes, failure %v, and the log has %q", r.writes, r.Failure(), &r.logged)
	}
	lookups := r.Counts.Lookups.Load()
	if r.readHot(1); r.Pull() || r.CountRequest() || r.Counts.Lookups.Load() != lookups {
		t.Error("the cache is still at work")
	}
}
