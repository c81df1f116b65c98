package stl

import (
	"bytes"
	"context"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"stld/internal/ondisk"
	"stld/recovery"
	"stld/zbd"
)

// The volume, on the emulated disk, against a plain byte slice.
func TestAgreesWithAByteSlice(t *testing.T) {
	forEachPolicy(t, func(t *testing.T, policy string) {
		r, path := &rig{TB: t, random: seeded(t)}, filepath.Join(t.TempDir(), "disk")
		r.must(zbd.Emulate(path, zbd.Emulation{ZoneBytes: 512 << 10, Conventional: 4, Sequential: 16, MaxOpen: 4}))
		device, err := zbd.Open(path, false)
		r.must(err)
		defer func() { r.must(device.Close()) }()
		disks := recovery.Disks{Zoned: quickFlush{device}}
		_, err = ondisk.Format(ondisk.Disks(disks), ondisk.FormatOptions{})
		r.must(err)
		r.Volume, err = Open(disks, settingsFor(policy))
		r.must(err)
		r.size = r.Size()
		model, noise := make([]byte, r.size), rand.NewChaCha8([32]byte{1})
		for i := range 3000 {
			offset, length := r.span()
			part := model[offset : offset+length]
			switch n := r.random.IntN(100); {
			case n < 50:
				_, _ = noise.Read(part)
				_, err = r.WriteAt(part, offset)
			case n < 56:
				clear(part)
				err = r.WriteZeros(offset, length)
			case n < 80:
				got := make([]byte, length)
				if _, err = r.ReadAt(got, offset); !bytes.Equal(got, part) {
					t.Fatalf("operation %d: wrong data in %d bytes at %d", i, length, offset)
				}
			case n < 85:
				run, data, _ := r.Allocated(offset, length)
				if run <= 0 || run > length || !data && bytes.Count(part[:run], []byte{0}) != int(run) {
					t.Fatalf("operation %d: a hole of %d bytes at %d is not zeros", i, run, offset)
				}
			case n < 95:
				_, err = r.Step(n < 88)
			case n < 99:
				err = r.Flush()
			default:
				r.must(r.Close())
				r.Volume, err = Open(disks, settingsFor(policy))
			}
			r.must(err)
		}
		r.must(r.Drain(t.Context(), func(int, int) {}))
		got := make([]byte, r.size)
		if _, err = r.ReadAt(got, 0); err != nil || !bytes.Equal(got, model) || r.Stats().CacheDirtyBytes != 0 {
			t.Fatalf("at the end: %v, %+v", err, r.Stats())
		}
		r.must(r.Close())
	})
}

// A trim and a write of one sector meet in a block. In either order, the other sectors end as zeros.
func TestTrimBesideASectorWrite(t *testing.T) {
	r := fullRig(t, smr, "auto")
	sector, got := make([]byte, SectorSize), make([]byte, blockSize)
	for range 3000 {
		r.writeBlocks(9, 1)
		var both sync.WaitGroup
		both.Go(func() { _ = r.Trim(0, 32*blockSize) })
		both.Go(func() { _, _ = r.WriteAt(sector, 9*blockSize) })
		both.Wait()
		if _, err := r.ReadAt(got, 9*blockSize); err != nil || !bytes.Equal(got, zeroBlock[:]) {
			t.Fatalf("trimmed sectors came back (%v)", err)
		}
	}
}

// quickFlush spares a test that never loses power the wait for the host's disk.
type quickFlush struct{ zbd.Device }

func (quickFlush) Flush() error { return nil }

// Writers own sectors that are interleaved inside blocks, so a lost merge shows.
// Readers see all sectors: none may be torn, or older than a write that had returned.
func TestConcurrentClients(t *testing.T) {
	const writers, sectorsEach = 4, 4
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, s := range []shape{smr, zns} {
			r := newRig(t, s, policy)
			r.close()
			r.settings.Manual, r.settings.CheckpointEvery = false, 5*time.Millisecond
			r.open()
			returned := make([]atomic.Uint32, r.size/SectorSize)
			verify := func(offset, length int64) {
				least := make([]uint32, length/SectorSize)
				for i := range least {
					least[i] = returned[offset/SectorSize+int64(i)].Load()
				}
				data := make([]byte, length)
				if _, err := r.ReadAt(data, offset); err != nil {
					t.Error(err)
				}
				for i, least := range least {
					at := int64(i) * SectorSize
					if version, whole := versionOf(data[at:], offset+at); !whole || version < least {
						t.Errorf("the sector at %d has write %d (whole: %t) after write %d", offset+at, version, whole, least)
						return
					}
				}
			}
			var clients sync.WaitGroup
			for id := range int64(writers) {
				random, half := rand.New(rand.NewPCG(r.random.Uint64(), 0)), r.size/2
				clients.Go(func() {
					for version, head := uint32(1), int64(0); version < 500 && !t.Failed(); version++ {
						offset, length := (random.Int64N(half/SectorSize/sectorsEach/writers)*writers+id)*sectorsEach*SectorSize, int64(sectorsEach*SectorSize)
						if own := half / writers; version%3 == 0 { // a stream of its own in the upper half
							offset, length, head = half+id*own+head, 12*blockSize, (head+12*blockSize)%(own/(12*blockSize)*12*blockSize)
						}
						if _, err := r.WriteAt(stamped(offset, length, version), offset); err != nil {
							t.Error(err)
						}
						for at := offset; at < offset+length; at += SectorSize {
							returned[at/SectorSize].Store(version)
						}
						verify(random.Int64N(r.size/blockSize-8)*blockSize, 8*blockSize)
						if version%16 == 0 && r.Flush() != nil || version%200 == 0 && r.Drain(context.Background(), func(int, int) {}) != nil {
							t.Error(r.Stats().Failure)
						}
					}
				})
			}
			clients.Wait()
			r.restart()
			verify(0, r.size)
			r.must(r.zoned.Refused())
		}
	})
}
