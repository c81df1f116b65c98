package nbd

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"
)

// disk is a Backend in memory that fails its test if the server breaks the contract.
type disk struct {
	t        testing.TB
	readOnly atomic.Bool
	// before runs ahead of each call, and may block or fail it.
	before atomic.Pointer[hook]

	mu   sync.Mutex
	data []byte
}

type hook func(command Command, off, length int64) error

func (d *disk) intercept(h hook) { d.before.Store(&h) }

func (d *disk) do(command Command, p []byte, off, length int64, action func(data []byte)) error {
	bad := off < 0 || off+length > d.Size() || (off|length)%SectorBytes != 0 || (length == 0) != (command == Flush)
	if bad || uintptr(unsafe.Pointer(unsafe.SliceData(p)))%BlockBytes != 0 {
		err := fmt.Errorf("bad call of the backend: %v of %d bytes at %d, buffer %p", command, length, off, p)
		d.t.Error(err)
		return err
	}
	if h := d.before.Load(); h != nil {
		if err := (*h)(command, off, length); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	action(d.data[off : off+length])
	return nil
}

func (d *disk) Size() int64    { return int64(len(d.data)) }
func (d *disk) ReadOnly() bool { return d.readOnly.Load() }
func (d *disk) Flush() error   { return d.do(Flush, nil, 0, 0, func([]byte) {}) }

func (d *disk) ReadAt(p []byte, off int64) (int, error) {
	return len(p), d.do(Read, p, off, int64(len(p)), func(data []byte) { copy(p, data) })
}

func (d *disk) WriteAt(p []byte, off int64) (int, error) {
	return len(p), d.do(Write, p, off, int64(len(p)), func(data []byte) { copy(data, p) })
}

func (d *disk) Trim(off, length int64) error {
	return d.do(Trim, nil, off, length, func(data []byte) { clear(data) })
}

func (d *disk) WriteZeros(off, length int64) error {
	return d.do(WriteZeros, nil, off, length, func(data []byte) { clear(data) })
}

// Allocated reports a sector at a time. One that begins with 0 is a hole.
func (d *disk) Allocated(off, length int64) (run int64, allocated bool, err error) {
	err = d.do(BlockStatus, nil, off, length, func(data []byte) { allocated = data[0] != 0 })
	return SectorBytes, allocated, err
}
