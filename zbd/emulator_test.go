package zbd

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

var (
	smr = Emulation{ZoneBytes: 256 << 10, Conventional: 2, Sequential: 10, MaxOpen: 3}
	zns = Emulation{ZoneBytes: 256 << 10, CapacityBytes: 192 << 10, Sequential: 10, MaxOpen: 3, MaxActive: 5}
)

func emulated(t testing.TB, e Emulation) string {
	path := filepath.Join(t.TempDir(), "disk")
	must(t, Emulate(path, e))
	return path
}

func allocatedBytes(t *testing.T, path string) int64 {
	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	return stat.Blocks * 512
}

func overwrite(t *testing.T, path string, offset int64, p []byte) {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt(p, offset)
	must(t, errors.Join(err, f.Close()))
}

func TestEmulatorConforms(t *testing.T) {
	for name, e := range map[string]Emulation{"smr": smr, "zns": zns, "unlimited": {ZoneBytes: 2 << 20, Sequential: 4}} {
		t.Run(name, func(t *testing.T) { conform(t, emulated(t, e)) })
	}
}

func TestBadEmulation(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk")
	for want, e := range map[string]Emulation{
		"zone size":     {ZoneBytes: 5000, Sequential: 1},
		"zone capacity": {ZoneBytes: 4096, CapacityBytes: 8192, Sequential: 1},
		"conventional":  {ZoneBytes: 4096, Conventional: -1, Sequential: 1},
		"sequential":    {ZoneBytes: 4096},
		"more than":     {ZoneBytes: 4096, Conventional: maxEmulatedZones, Sequential: 1},
		"negative":      {ZoneBytes: 4096, Sequential: 1, MaxOpen: -1},
		"active limit":  {ZoneBytes: 4096, Sequential: 1, MaxOpen: 3, MaxActive: 2},
	} {
		wantError(t, Emulate(path, e), want)
	}
	must(t, Emulate(path, smr))
	if err := Emulate(path, zns); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("over an existing file: %v", err)
	}
}

func TestDamagedEmulation(t *testing.T) {
	for want, offset := range map[string]int64{
		"no emulated":   0,
		"Upgrade":       int64(len(emulationMagic)),
		"header":        int64(len(emulationMagic)) + 32,
		"write pointer": tableOffset + 5*entryBytes,
	} {
		path := emulated(t, smr)
		overwrite(t, path, offset, []byte{6})
		_, err := Open(path, false)
		wantError(t, err, want)
	}
	path := emulated(t, smr)
	must(t, os.Truncate(path, 1<<20))
	_, err := Open(path, false)
	wantError(t, err, "was cut")
}

func TestBytesPastThePointerAreNeverServed(t *testing.T) {
	for _, e := range []Emulation{smr, zns} {
		r := newRig(t, emulated(t, e))
		z := r.sequential[0]
		must(t, r.write(z, 0, BlockSize))
		// What a process leaves that dies between the data and the pointer.
		overwrite(t, r.path, e.dataOffset()+r.start(z)+BlockSize, []byte("torn"))
		wantZeros := func() {
			got := bytes.Repeat([]byte{1}, 2*BlockSize)
			_, err := r.ReadAt(got, r.start(z))
			if err != nil || !bytes.Equal(got, append(pattern(r.start(z), BlockSize), Buffer(BlockSize)...)) {
				t.Fatalf("%+v: want one block of data and one of zeros: %v", e, err)
			}
		}
		if e.MaxActive == 0 {
			wantZeros()
		} else {
			_, err := r.ReadAt(Buffer(2*BlockSize), r.start(z))
			wantRefused(t, "a read past the pointer", err)
		}
		must(t, r.FinishZone(z))
		r.reopen(false)
		wantZeros()
	}
}

func TestLargeDiskIsSparse(t *testing.T) {
	r := newRig(t, emulated(t, Emulation{ZoneBytes: 256 << 20, Conventional: 524, Sequential: 55356, MaxOpen: 128}))
	const last, written = 55879, 4 << 20
	must(t, r.write(last, 0, written))
	r.wantData(last, 0, written)
	must(t, r.ResetZone(last))
	if n := allocatedBytes(t, r.path); n > written/2 {
		t.Fatalf("an empty disk takes %d bytes", n)
	}
}

func TestWritePointersSurviveKill(t *testing.T) {
	const variable, blocks = "STLD_TEST_KILLED_DISK", 50
	if path := os.Getenv(variable); path != "" {
		r := newRig(t, path)
		for i := int64(0); r.write(0, i*BlockSize, BlockSize) == nil; i++ {
			if i == blocks {
				fmt.Println("written")
			}
		}
		_, _ = os.Stdin.Read(make([]byte, 1)) // until killed
		return
	}
	path := emulated(t, Emulation{ZoneBytes: 16 << 20, Sequential: 1})
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), variable+"="+path)
	_, err := child.StdinPipe()
	must(t, err)
	out, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, errors.Join(err, child.Process.Kill()))
	wantError(t, child.Wait(), "killed")

	d, err := Open(path, true)
	must(t, err)
	r := &rig{T: t, Device: d}
	written := r.zone(0).WrittenBytes
	if written <= blocks*BlockSize {
		t.Fatalf("the write pointer fell back to %d", written)
	}
	r.wantData(0, 0, int(written))
	must(t, d.Close())
}

func TestFaultInTheTableIsAnError(t *testing.T) {
	r := newRig(t, emulated(t, smr))
	must(t, os.Truncate(r.path, 0))
	wantError(t, r.FinishZone(r.sequential[0]), "cannot store a write pointer")
}

func TestCommandsDoNotAllocate(t *testing.T) {
	r := newRig(t, emulated(t, smr))
	d, err := WithCommandLog(r.Device, filepath.Join(t.TempDir(), "log"))
	must(t, err)
	r.Device = d
	p, z := Buffer(BlockSize), r.sequential[0]
	allocations := testing.AllocsPerRun(10, func() {
		_, conventional := d.WriteAt(p, 0)
		_, sequential := d.WriteAt(p, r.start(z))
		_, read := d.ReadAt(p, r.start(z))
		must(t, errors.Join(conventional, sequential, read, d.ResetZone(z), d.Flush()))
	})
	if allocations != 0 {
		t.Fatalf("%v allocations", allocations)
	}
}

func BenchmarkEmulate15TB(b *testing.B) {
	for b.Loop() {
		d, err := Open(emulated(b, Emulation{ZoneBytes: 256 << 20, Conventional: 524, Sequential: 55356}), false)
		must(b, err)
		must(b, d.Close())
	}
}
