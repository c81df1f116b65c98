//go:build kernel

// Files is the workload of the tests in the VM. It writes numbered files whose
// content follows from the number, and reads each back from the device.
//
//	files buffered DIR LEDGER   write until SIGTERM, and never flush
//	files fsync DIR LEDGER      the same, with an fsync of each file
//	files verify DIR LEDGER     check the files that LEDGER counts
//
// LEDGER lies on another file system, and holds the number of files written.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	keptFiles    = 128 // older ones are deleted
	maxFileBytes = 512 << 10
	readLag      = 8 // a file is read back this many files later
)

type folder string

func (f folder) path(n uint64) string {
	return filepath.Join(string(f), "file-"+strconv.FormatUint(n, 10))
}

func content(n uint64) []byte {
	random := rand.NewPCG(n, 1)
	p := make([]byte, 8*(1+random.Uint64()%(maxFileBytes/8)))
	for i := 0; i < len(p); i += 8 {
		binary.LittleEndian.PutUint64(p[i:], random.Uint64())
	}
	return p
}

func (f folder) write(n uint64, fsync bool) (err error) {
	file, err := os.Create(f.path(n))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if _, err := file.Write(content(n)); err != nil {
		return err
	}
	if fsync {
		return file.Sync()
	}
	// This sends the pages and no flush, so the daemon holds writes that are only answered.
	return os.NewSyscallError("sync_file_range", unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT))
}

func (f folder) check(n uint64) (err error) {
	file, err := os.Open(f.path(n))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	if err := unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	want := content(n)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(file, got); err != nil {
		return fmt.Errorf("%s: %w", f.path(n), err)
	}
	if !bytes.Equal(got, want) {
		return fmt.Errorf("%s is not what was written", f.path(n))
	}
	return nil
}

func (f folder) work(ledger *os.File, count uint64, fsync bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM)
	defer stop()
	for n := count; ctx.Err() == nil; n++ {
		if err := f.write(n, fsync); err != nil {
			return err
		}
		if _, err := ledger.WriteAt(fmt.Appendln(nil, n+1), 0); err != nil {
			return err
		}
		if n >= readLag {
			if err := f.check(n - readLag); err != nil {
				return err
			}
		}
		if n >= keptFiles {
			if err := os.Remove(f.path(n - keptFiles)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f folder) verify(count uint64) error {
	if count == 0 {
		return errors.New("no file was written")
	}
	for n := count - min(count, keptFiles); n < count; n++ {
		if err := f.check(n); err != nil {
			return err
		}
	}
	return nil
}

func run(args []string) (err error) {
	if len(args) != 3 {
		return errors.New("usage: files buffered|fsync|verify DIR LEDGER")
	}
	ledger, err := os.OpenFile(args[2], os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, ledger.Close()) }()
	var count uint64
	if _, err := fmt.Fscan(ledger, &count); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	switch args[0] {
	case "buffered", "fsync":
		return folder(args[1]).work(ledger, count, args[0] == "fsync")
	case "verify":
		return folder(args[1]).verify(count)
	}
	return fmt.Errorf("%q is not buffered, fsync or verify", args[0])
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "files:", err)
		os.Exit(1)
	}
}
