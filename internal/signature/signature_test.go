package signature

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"stld/zbd"
)

const imageBytes = 320*mib + 68*kib // not a whole number of any signature's units

type image struct {
	t *testing.T
	*os.File
}

func newImage(t *testing.T) image {
	f, err := os.Create(filepath.Join(t.TempDir(), "image"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	if err := f.Truncate(imageBytes); err != nil {
		t.Fatal(err)
	}
	return image{t, f}
}

func (m image) read(p []byte, offset int64) error {
	_, err := m.ReadAt(p, offset)
	return err
}

func (m image) write(data []byte, offset int64) {
	if _, err := m.WriteAt(data, offset); err != nil {
		m.t.Fatal(err)
	}
}

// try runs a command on the image, and skips the test if it is not installed.
func (m image) try(input, command string) (string, error) {
	words := strings.Fields(command)
	if _, err := exec.LookPath(words[0]); err != nil {
		m.t.Skipf("%s is not installed", words[0])
	}
	cmd := exec.Command(words[0], append(words[1:], m.Name())...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (m image) run(input, command string) string {
	out, err := m.try(input, command)
	if err != nil {
		m.t.Fatalf("%s: %v: %s", command, err, out)
	}
	return out
}

// wantErased finds name, zeros what it found, and asks libblkid what is left.
func (m image) wantErased(name string, blocks int) {
	if m.run("", "wipefs") == "" {
		m.t.Fatal("libblkid sees nothing")
	}
	found := Find(m.read, imageBytes)
	if len(found) < blocks || found[0].Name != name {
		m.t.Fatalf("found %v, want %s in %d blocks", found, name, blocks)
	}
	for _, f := range found {
		m.write(make([]byte, zbd.BlockSize), f.OffsetBytes)
	}
	if left := m.run("", "wipefs"); left != "" {
		m.t.Errorf("after erasing %v, libblkid sees:\n%s", found, left)
	}
}

func TestFindsWhatRealToolsMake(t *testing.T) {
	const luks = "cryptsetup luksFormat -q --key-file - --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --type "
	for _, c := range []struct {
		command, input, name string
		blocks               int
	}{
		{"mkfs.ext2 -q", "", "an ext2 file system", 1},
		{"mkfs.ext3 -q", "", "an ext3 file system", 1},
		{"mkfs.ext4 -q", "", "an ext4 file system", 1},
		{"mkfs.xfs -q", "", "an XFS file system", 1},
		{"mkfs.btrfs -q", "", "a btrfs file system", 2},
		{"mkfs.f2fs -q", "", "an F2FS file system", 2},
		{"mkfs.vfat -F 16", "", "a FAT file system", 1},
		{"mkfs.vfat -F 32", "", "a FAT file system", 1},
		{"mkfs.exfat", "", "an exFAT file system", 2},
		{"mkfs.ntfs -FQ", "", "an NTFS file system", 2},
		{"mkswap", "", "swap space", 1},
		{"mkswap -p 65536", "", "swap space", 1},
		{"make-bcache -B", "", "a bcache device", 1},
		{luks + "luks1", "key", "a LUKS volume", 1},
		{luks + "luks2", "key", "a LUKS volume", 2},
		{"fdisk", "g\nw\n", "a GPT partition table", 2},
		{"fdisk", "o\nn\n\n\n\n\nw\n", "an MBR partition table", 1},
	} {
		t.Run(c.command, func(t *testing.T) {
			m := newImage(t)
			m.run(c.input, c.command)
			m.wantErased(c.name, c.blocks)
		})
	}
}

// These need a kernel or a cluster to make, so the test writes what libblkid looks for.
func TestAgreesWithLibblkid(t *testing.T) {
	const uberblock, end = "\x0c\xb1\xba\x00\x00\x00\x00\x00", 320 * mib
	for _, c := range []struct {
		name, data string
		offsets    []int64
	}{
		{"an md RAID member", mdMagic + "\x00\x00\x00\x00\x5a" + strings.Repeat("\x00", 23) + "\x40", at(end)},
		{"a DDF RAID member", "\xde\x11\xde\x11", at(imageBytes-512, imageBytes-257*512)},
		{"an Intel RAID member", "Intel Raid ISM Cfg Sig. 1.0.00", at(imageBytes - 1024)},
		{"a Ceph BlueStore device", "bluestore block device\n", at(0)},
		{"a zonefs file system", "SFOZ", at(0)},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newImage(t)
			for _, offset := range c.offsets {
				m.write([]byte(c.data), offset)
			}
			m.wantErased(c.name, len(c.offsets))
		})
	}
	t.Run("ZFS", func(t *testing.T) {
		m := newImage(t)
		for _, label := range at(0, 256*kib, end-512*kib, end-256*kib) {
			m.write([]byte("\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x24\x00\x00\x00\x20\x00\x00\x00\x07version"), label+16*kib)
			for slot := range int64(128) {
				m.write([]byte(uberblock), label+(128+slot)*kib)
			}
		}
		if found := Find(m.read, imageBytes); len(found) != 4*33 || found[0].Name != "a ZFS pool member" {
			t.Errorf("found %v", found)
		}
	})
}

func TestFindsCopiesFarIntoALargeDisk(t *testing.T) {
	const size = 14000 * gib
	btrfsAt := func(place string, flags string) string {
		return strings.Repeat("\x00", 0x30) + place + strings.Repeat("\x00", 8) + "_BHRfS_M" + strings.Repeat("\x00", 0xbc-0x48) + flags
	}
	zoned := btrfsAt("\x00\x00\x01\x00\x00\x00\x00\x00", "\x00\x10")
	for _, c := range []struct {
		name, data string
		offset     int64
	}{
		{"a btrfs file system", zoned, 0},
		{"a btrfs file system", zoned, 256 * mib},
		{"a btrfs file system", zoned, 4096*gib + 256*mib},
		{"a btrfs file system", btrfsAt("\x00\x00\x00\x00\x40\x00\x00\x00", ""), 256 * gib},
		{"", btrfsAt("\x00\x00\x01\x00\x00\x00\x00\x00", ""), 256 * gib}, // a client's, stored here by chance
		{"an md RAID member", mdMagic, size - 8*kib},
		{"a GPT partition table", "EFI PART", size - 4*kib},
		{"a bcachefs file system", strings.Repeat("\x00", 24) + bcachefsMagic, size - 2*mib},
		{"a Ceph BlueStore device", "bluestore block device", 100 * gib},
	} {
		reads := 0
		found := Find(func(p []byte, offset int64) error {
			reads++
			if len(p) != zbd.BlockSize || offset%zbd.BlockSize != 0 || offset < 0 || offset >= size {
				t.Errorf("read of %d bytes at %d", len(p), offset)
			}
			copy(p, c.data)
			if offset != c.offset {
				return errors.New("past the write pointer")
			}
			return nil
		}, size)
		want := []Found{{c.name, c.offset}}
		if c.name == "" {
			want = nil
		}
		if !slices.Equal(found, want) || reads >= 300 {
			t.Errorf("found %v in %d reads, want %v", found, reads, want)
		}
	}
}

func TestNoiseHoldsNothing(t *testing.T) {
	noise := rand.NewChaCha8([32]byte{})
	for size := int64(0); size < 1<<50; size = size*3 + 511 {
		found := Find(func(p []byte, _ int64) error { _, err := noise.Read(p); return err }, size)
		if found != nil {
			t.Errorf("%d bytes of noise hold %v", size, found)
		}
	}
}

func TestProtectiveTableKeepsMkfsOff(t *testing.T) {
	m, block := newImage(t), bytes.Repeat([]byte{7}, zbd.BlockSize)
	Protective(block, imageBytes, [16]byte{1, 2, 3, 4})
	if bytes.Count(block[:440], []byte{7}) != 440 || bytes.Count(block[512:], []byte{7}) != zbd.BlockSize-512 {
		t.Error("it wrote outside bytes 440 to 511")
	}
	m.write(block, 0)
	if found := Find(m.read, imageBytes); found != nil || !HasProtective(block) {
		t.Fatalf("found %v; HasProtective is %t", found, HasProtective(block))
	}
	if out := m.run("", "blkid -p"); !strings.Contains(out, `PTTYPE="PMBR"`) {
		t.Errorf("blkid says %q", out)
	}
	for _, mkfs := range []string{"mkfs.xfs", "mkfs.btrfs"} {
		t.Run(mkfs, func(t *testing.T) {
			if out, err := (image{t, m.File}).try("", mkfs); err == nil || !strings.Contains(out, "partition table") {
				t.Errorf("%v: %s", err, out)
			}
		})
	}
	m.run("", "wipefs -a --force") // which any partition table needs, except on a whole disk
	if err := m.read(block, 0); err != nil || HasProtective(block) {
		t.Errorf("the table outlived wipefs: %v", err)
	}
}

func TestAnotherTableIsNotOurs(t *testing.T) {
	for _, script := range []string{"g\nw\n", "o\nn\n\n\n\n\nw\n"} {
		m, block := newImage(t), make([]byte, zbd.BlockSize)
		Protective(block, imageBytes, [16]byte{})
		m.write(block, 0)
		m.run(script, "fdisk")
		if err := m.read(block, 0); err != nil || HasProtective(block) || Find(m.read, imageBytes) == nil {
			t.Errorf("fdisk's table from %q passes for ours: %v", script, err)
		}
	}
}
