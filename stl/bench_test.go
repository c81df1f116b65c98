package stl

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"stld/conf"
	"stld/internal/ondisk"
	"stld/recovery"
	"stld/zbd"
)

// benchVolume is on an emulated 15 TB disk whose flush does nothing, so that the engine's own cost shows.
func benchVolume(b *testing.B) *Volume {
	path := filepath.Join(b.TempDir(), "disk")
	err := zbd.Emulate(path, zbd.Emulation{ZoneBytes: 256 << 20, Conventional: 524, Sequential: 55356})
	device, openErr := zbd.Open(path, false)
	if err = errors.Join(err, openErr); err != nil {
		b.Fatal(err)
	}
	disks := recovery.Disks{Zoned: quickFlush{device}}
	_, err = ondisk.Format(ondisk.Disks(disks), ondisk.FormatOptions{})
	v, openErr := Open(disks, Options{Cache: conf.Default("bench", path).Cache})
	if err = errors.Join(err, openErr); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() {
		if err := errors.Join(v.Close(), device.Close()); err != nil {
			b.Error(err)
		}
	})
	b.ReportAllocs()
	return v
}

func benchWrites(b *testing.B, size int, flushEvery int, offset func(i int64) int64) {
	v, data := benchVolume(b), zbd.Buffer(size)
	b.SetBytes(int64(size))
	for i := int64(0); b.Loop(); i++ {
		_, err := v.WriteAt(data, offset(i))
		if err == nil && flushEvery > 0 && i%int64(flushEvery) == 0 {
			err = v.Flush()
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}

func scatteredBlock(int64) int64 { return rand.Int64N(1<<18) * blockSize }

func BenchmarkStream1MiB(b *testing.B) {
	benchWrites(b, 1<<20, 0, func(i int64) int64 { return i % 1024 << 20 })
}

func BenchmarkRandom4KiB(b *testing.B) { benchWrites(b, blockSize, 0, scatteredBlock) }

func BenchmarkCommitEachWrite(b *testing.B) { benchWrites(b, blockSize, 1, scatteredBlock) }

func BenchmarkCommit64Writes(b *testing.B) { benchWrites(b, blockSize, 64, scatteredBlock) }
