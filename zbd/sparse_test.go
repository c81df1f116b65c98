package zbd

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestZerosBecomeHolesEvenOverOldData(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	want := make([]byte, 4<<20+BlockSize)
	want[100<<10], want[len(want)-1] = 1, 2
	err := os.WriteFile(path, bytes.Repeat([]byte{9}, len(want)), 0o600)
	f, openErr := os.OpenFile(path, os.O_RDWR, 0)
	if err = errors.Join(err, openErr); err != nil {
		t.Fatal(err)
	}
	var stat syscall.Stat_t
	if err := errors.Join(writeSparse(f, want, 0), f.Close(), syscall.Stat(path, &stat)); err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) || stat.Blocks*512 > 1<<20 {
		t.Fatalf("wrong data, or %d bytes on disk (%v)", stat.Blocks*512, err)
	}
}
