package disks

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"stld/conf"
)

const (
	zfsMagic = 0x2fc12fc1
	// noCopyOnWrite is FS_NOCOW_FL, which chattr +C sets.
	noCopyOnWrite = 0x00800000
)

// CheckCacheLasts returns an error if a reboot would take the cache device and leave the zoned one.
func CheckCacheLasts(c conf.Config) error {
	if c.Cache.Device == "" || !inMemory(c.Cache.Device, maxStackDepth) || inMemory(c.Device.Path, maxStackDepth) {
		return nil
	}
	return fmt.Errorf("the cache device %s is in memory, and the volume cannot start without it, so a reboot loses the volume", c.Cache.Device)
}

// inMemory tells whether any part of a file or a block device is kept in RAM.
func inMemory(path string, depth int) bool {
	var fs unix.Statfs_t
	if isFile(path) && unix.Statfs(path, &fs) == nil && slices.Contains([]uint32{unix.TMPFS_MAGIC, unix.RAMFS_MAGIC}, uint32(fs.Type)) {
		return true
	}
	return findBelow(devicesOf(path), depth, func(dir string) bool {
		name, file := filepath.Base(dir), attribute(dir, "loop/backing_file")
		return strings.HasPrefix(name, "ram") || strings.HasPrefix(name, "zram") || file != "" && inMemory(file, depth-1)
	}) != ""
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// cacheFile is a cache device that is a plain file.
type cacheFile struct {
	*os.File
	stat unix.Stat_t
	fs   unix.Statfs_t
}

// onCacheFile runs job if path is a plain file.
func onCacheFile(path string, job func(*cacheFile) error) error {
	if !isFile(path) {
		return nil
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	f := &cacheFile{File: file}
	if err = errors.Join(unix.Fstat(int(f.Fd()), &f.stat), unix.Fstatfs(int(f.Fd()), &f.fs)); err == nil {
		err = job(f)
	}
	return errors.Join(err, f.Close())
}

// CheckCacheSpace returns an error if path is a file with more holes than its file system could fill. It changes nothing.
func CheckCacheSpace(path string) error { return onCacheFile(path, (*cacheFile).checkSpace) }

// ReserveCacheSpace allocates all of a cache file, and leaves its data alone. After
// an error, writes to it may fail for lack of space. The file must be the volume's own.
func ReserveCacheSpace(path string) error { return onCacheFile(path, (*cacheFile).reserve) }

func (f *cacheFile) holeBytes() int64 {
	const statBlockBytes = 512
	return max(f.stat.Size-f.stat.Blocks*statBlockBytes, 0)
}

func (f *cacheFile) checkSpace() error {
	free := f.fs.Bavail * uint64(f.fs.Frsize)
	if holes := uint64(f.holeBytes()); holes > free && f.fs.Blocks > 0 { // ramfs and some others give no size
		return fmt.Errorf("the cache file %s needs %s more of its file system, which has %s free", f.Name(), humanize.IBytes(holes), humanize.IBytes(free))
	}
	return nil
}

func (f *cacheFile) reserve() error {
	// An allocation that fails halfway would leave the file system full.
	if err := f.checkSpace(); err != nil {
		return err
	}
	err := f.allocate(unix.FALLOC_FL_UNSHARE_RANGE) // a reflinked copy owns none of its blocks
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = f.allocate(0)
	}
	if err != nil && f.holeBytes() > 0 {
		return fmt.Errorf("the cache file %s has %s of holes, which cannot be allocated: %w", f.Name(), humanize.IBytes(uint64(f.holeBytes())), err)
	}
	if f.copiesOnWrite() {
		return fmt.Errorf("the cache file %s is copied on write, so it takes no writes once its file system is full", f.Name())
	}
	return nil
}

func (f *cacheFile) allocate(mode uint32) error {
	for {
		if err := unix.Fallocate(int(f.Fd()), mode|unix.FALLOC_FL_KEEP_SIZE, 0, f.stat.Size); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (f *cacheFile) copiesOnWrite() bool {
	if uint32(f.fs.Type) == unix.BTRFS_SUPER_MAGIC {
		flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
		return err != nil || flags&noCopyOnWrite == 0
	}
	return f.fs.Type == zfsMagic
}
