package stl

import (
	"archive/zip"
	"bytes"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"stld/internal/ondisk"
	"stld/metadata"
	"stld/recovery"
	"stld/zbd"
)

// testdata/format-N.zip has volumes as the release of format N left them after a
// crash: with a dirty cache, cleaning under way, and a journal tail beyond
// Badger's checkpoint that carries writes. Every later release must open them.
// A released archive never changes.

var newArchive = flag.String("new-archive", "", "write the volumes of a new format to this file")

var archived = map[string]struct {
	zbd.Emulation
	cacheBytes int64
}{
	"smr":    {Emulation: zbd.Emulation{ZoneBytes: 256 << 10, Conventional: 4, Sequential: 16}},
	"hybrid": {zbd.Emulation{ZoneBytes: 256 << 10, Conventional: 4, Sequential: 16}, 1 << 20},
	"zns":    {zbd.Emulation{ZoneBytes: 256 << 10, CapacityBytes: 192 << 10, Sequential: 16, MaxOpen: 4, MaxActive: 6}, 2 << 20},
}

func (r *rig) openFiles(dir string) (disks recovery.Disks, closeAll func()) {
	device, err := zbd.Open(filepath.Join(dir, "disk"), false)
	r.must(err)
	disks.Zoned = quickFlush{device}
	if _, err := os.Stat(filepath.Join(dir, "cache")); err == nil {
		disks.Cache, err = zbd.OpenDisk(filepath.Join(dir, "cache"), false)
		r.must(err)
	}
	return disks, func() {
		if r.must(device.Close()); disks.Cache != nil {
			r.must(disks.Cache.Close())
		}
	}
}

func TestReleasedVolumesOpen(t *testing.T) {
	archives, _ := filepath.Glob("testdata/format-*.zip")
	if len(archives) != ondisk.Version {
		t.Fatalf("format %d needs an archive: go test ./stl -run NewArchive -new-archive testdata/format-N.zip", ondisk.Version)
	}
	forEachPolicy(t, func(t *testing.T, policy string) {
		for _, path := range archives {
			archive, err := zip.OpenReader(path)
			if err != nil {
				t.Fatal(err)
			}
			for name := range archived {
				volume, _ := fs.Sub(archive, name)
				openReleased(t, volume, policy, true)
				openReleased(t, volume, policy, false)
			}
			_ = archive.Close()
		}
	})
}

func openReleased(t *testing.T, volume fs.FS, policy string, withBadger bool) {
	r, dir := blankRig(t, smr, policy, nil), t.TempDir()
	r.must(os.CopyFS(dir, volume))
	want, err := os.ReadFile(filepath.Join(dir, "expected"))
	r.must(err)
	if r.settings.Store = (metadata.Folder{Dir: filepath.Join(dir, "state")}); !withBadger {
		r.must(os.RemoveAll(filepath.Join(dir, "state")))
	}
	disks, closeAll := r.openFiles(dir)
	defer closeAll()
	r.Volume, err = Open(disks, r.settings)
	r.must(err)
	defer r.kill()
	if rebuilt := strings.Contains(r.logged.String(), "rebuilt"); rebuilt == withBadger || r.Stats().CacheDirtyBytes == 0 {
		t.Fatalf("with Badger: %t; %+v; the log: %s", withBadger, r.Stats(), &r.logged)
	}
	for range 2 {
		got := make([]byte, r.Size())
		if _, err := r.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("wrong data (%v)", err)
		}
		r.drain()
		r.scrub(true)
		r.close()
		r.Volume, err = Open(disks, r.settings)
		r.must(err)
	}
	if stats := r.Stats(); stats.UncheckedBytes != 0 || stats.Scrub.DamagedBytes != 0 {
		t.Fatalf("%+v", stats)
	}
}

func TestNewArchive(t *testing.T) {
	if *newArchive == "" {
		t.Skip("it makes a fixture, when -new-archive names one")
	}
	root := t.TempDir()
	for name, kind := range archived {
		r, dir := blankRig(t, smr, "auto", seeded(t)), filepath.Join(root, name)
		r.must(os.Mkdir(dir, 0o700))
		if r.must(zbd.Emulate(filepath.Join(dir, "disk"), kind.Emulation)); kind.cacheBytes > 0 {
			r.must(os.WriteFile(filepath.Join(dir, "cache"), make([]byte, kind.cacheBytes), 0o600))
		}
		disks, closeAll := r.openFiles(dir)
		_, err := ondisk.Format(ondisk.Disks(disks), ondisk.FormatOptions{})
		r.must(err)
		r.settings.Store = metadata.Folder{Dir: filepath.Join(dir, "state")}
		r.Volume, err = Open(disks, r.settings)
		r.must(err)
		r.size = r.Size()
		r.fill()
		for range 100 {
			r.write(r.span())
			r.trim(r.span())
		}
		r.drain()
		for _, block := range []int64{1, 40, 100, 101, 300} {
			r.writeBlocks(block, 2)
		}
		r.settle()
		r.trim(200*blockSize, 3*blockSize)
		r.clean(r.compacting)
		r.write(101*blockSize+SectorSize, 2*blockSize)
		r.flush()
		r.expect(0, r.size)
		data := make([]byte, r.size)
		_, err = r.ReadAt(data, 0)
		if r.must(err); r.tx.Durability().Writes <= r.tx.Staged().Tail() {
			t.Fatal("the journal carries nothing")
		}
		r.must(os.WriteFile(filepath.Join(dir, "expected"), data, 0o600))
		r.kill()
		closeAll()
	}
	var out bytes.Buffer
	archive, r := zip.NewWriter(&out), &rig{TB: t}
	r.must(archive.AddFS(os.DirFS(root)))
	r.must(archive.Close())
	r.must(os.WriteFile(*newArchive, out.Bytes(), 0o644))
}
