package zbd

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Emulation is the shape of an emulated disk. Its conventional zones come first.
type Emulation struct {
	ZoneBytes     int64
	CapacityBytes int64 // of a sequential zone; 0: the whole zone
	Conventional  int
	Sequential    int
	MaxOpen       int // 0: no limit
	MaxActive     int // 0: no limit. With one, reads past a write pointer fail, as on ZNS
}

// The file of an emulated disk is a header block, a table with one zoneEntry
// for each zone, and then, from the next MiB on, the zones.
const (
	emulationMagic   = "stld zoned disk\n"
	emulationVersion = 1
	tableOffset      = BlockSize
	entryBytes       = 8
	dataAlignBytes   = 1 << 20

	maxEmulatedZones     = 1 << 22
	maxEmulatedZoneBytes = 64 << 30
)

// emulationHeader is stored in little-endian order, and followed by its CRC-32.
type emulationHeader struct {
	Magic                                        [len(emulationMagic)]byte
	Version                                      int64
	ZoneBytes, CapacityBytes                     int64
	Conventional, Sequential, MaxOpen, MaxActive int64
}

// Emulate makes an emulated zoned disk in a new sparse file.
func Emulate(path string, e Emulation) error {
	if e.CapacityBytes == 0 {
		e.CapacityBytes = e.ZoneBytes
	}
	if err := e.validate(); err != nil {
		return fmt.Errorf("cannot emulate this disk: %w", err)
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w. Choose another name for the emulated disk, or remove the file", path, fs.ErrExist)
	}
	if err != nil {
		return fmt.Errorf("cannot make the emulated disk: %w. Choose a folder that exists and that you can write to", err)
	}
	if err := errors.Join(e.initialize(f), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func (e Emulation) validate() error {
	switch {
	case e.ZoneBytes < BlockSize || e.ZoneBytes > maxEmulatedZoneBytes || e.ZoneBytes%BlockSize != 0:
		return fmt.Errorf("the zone size is %d bytes; it must be a multiple of 4 KiB, from 4 KiB to 64 GiB", e.ZoneBytes)
	case e.CapacityBytes < BlockSize || e.CapacityBytes > e.ZoneBytes || e.CapacityBytes%BlockSize != 0:
		return fmt.Errorf("the zone capacity is %d bytes; it must be a multiple of 4 KiB, up to the zone size of %d bytes",
			e.CapacityBytes, e.ZoneBytes)
	case e.Conventional < 0:
		return fmt.Errorf("the number of conventional zones is %d; it must be 0 or more", e.Conventional)
	case e.Sequential < 1:
		return fmt.Errorf("the number of sequential zones is %d; it must be 1 or more", e.Sequential)
	case e.Conventional > maxEmulatedZones-e.Sequential:
		return fmt.Errorf("it has more than %d zones; use fewer and larger ones", maxEmulatedZones)
	case e.MaxOpen < 0 || e.MaxActive < 0:
		return errors.New("a limit on open or active zones is negative; use 0 for no limit")
	case e.MaxActive > 0 && e.MaxOpen > e.MaxActive:
		return fmt.Errorf("it allows %d open zones but %d active ones; every open zone is active, so raise the active limit",
			e.MaxOpen, e.MaxActive)
	}
	return nil
}

func (e Emulation) zones() int { return e.Conventional + e.Sequential }

func (e Emulation) tableEnd() int64 { return tableOffset + int64(e.zones())*entryBytes }

func (e Emulation) dataOffset() int64 {
	return (e.tableEnd() + dataAlignBytes - 1) / dataAlignBytes * dataAlignBytes
}

func (e Emulation) fileBytes() int64 { return e.dataOffset() + int64(e.zones())*e.ZoneBytes }

func (e Emulation) initialize(f *os.File) error {
	if err := f.Truncate(e.fileBytes()); err != nil {
		return fmt.Errorf("cannot make a sparse file of %d bytes: %w. Use fewer zones, or another file system (ext4 stops at 16 TiB)",
			e.fileBytes(), err)
	}
	if err := e.reserveTable(f); err != nil {
		return err
	}
	header, err := binary.Append(nil, binary.LittleEndian, emulationHeader{
		Magic: [len(emulationMagic)]byte([]byte(emulationMagic)), Version: emulationVersion,
		ZoneBytes: e.ZoneBytes, CapacityBytes: e.CapacityBytes,
		Conventional: int64(e.Conventional), Sequential: int64(e.Sequential),
		MaxOpen: int64(e.MaxOpen), MaxActive: int64(e.MaxActive),
	})
	if err != nil {
		return err
	}
	if _, err := f.WriteAt(binary.LittleEndian.AppendUint32(header, crc32.ChecksumIEEE(header)), 0); err != nil {
		return err
	}
	return f.Sync()
}

// reserveTable allocates the table's blocks, so that a store through its mapping needs no space.
func (e Emulation) reserveTable(f *os.File) error {
	if err := fallocate(f, 0, 0, e.tableEnd()); err != nil {
		return fmt.Errorf("cannot reserve the zone table of %s: %w. Free some space on its file system", f.Name(), err)
	}
	return nil
}

// fallocate does nothing on a file system that lacks the call.
func fallocate(f *os.File, mode uint32, offset, length int64) error {
	err := uninterrupted(func() error { return unix.Fallocate(int(f.Fd()), mode, offset, length) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}

var errNotEmulated = errors.New("a plain file, and no emulated zoned disk")

func readEmulation(f *os.File) (Emulation, error) {
	block := make([]byte, BlockSize)
	if _, err := f.ReadAt(block, 0); err != nil && !errors.Is(err, io.EOF) {
		return Emulation{}, err
	}
	if !bytes.HasPrefix(block, []byte(emulationMagic)) {
		return Emulation{}, fmt.Errorf("%s is %w. Make one with `stlctl emulate`, or name a zoned block device", f.Name(), errNotEmulated)
	}
	var h emulationHeader
	n, err := binary.Decode(block, binary.LittleEndian, &h)
	if err != nil {
		return Emulation{}, err
	}
	if h.Version > emulationVersion {
		return Emulation{}, fmt.Errorf("%s is an emulated disk of version %d, and this program knows version %d. Upgrade stld",
			f.Name(), h.Version, emulationVersion)
	}
	e := Emulation{h.ZoneBytes, h.CapacityBytes, int(h.Conventional), int(h.Sequential), int(h.MaxOpen), int(h.MaxActive)}
	if binary.LittleEndian.Uint32(block[n:]) != crc32.ChecksumIEEE(block[:n]) || e.validate() != nil {
		return Emulation{}, damaged(f, "its header is corrupt")
	}
	info, err := f.Stat()
	if err != nil {
		return Emulation{}, err
	}
	if info.Size() < e.fileBytes() {
		return Emulation{}, damaged(f, fmt.Sprintf("it was cut from %d to %d bytes", e.fileBytes(), info.Size()))
	}
	return e, nil
}

func damaged(f *os.File, how string) error {
	return fmt.Errorf("the emulated disk %s is damaged: %s. Restore it from a copy, or make a new one with `stlctl emulate`", f.Name(), how)
}
