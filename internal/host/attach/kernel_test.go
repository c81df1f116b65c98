//go:build kernel

package attach

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"stld/zbd"
)

// kernelTimer is the driver's own request timer, which the tests must outlast or beat.
const kernelTimer = 30 * time.Second

type fixture struct {
	*testing.T
	config Config
	device *Device
	conn   *net.UnixConn
	disk   *memory
}

func start(t *testing.T, hold time.Duration, accept func() bool) *fixture {
	t.Parallel()
	const size = 32 << 20
	f := &fixture{T: t, disk: &memory{data: make([]byte, size)}}
	f.config = Config{Identifier: fmt.Sprintf("%s-%d", t.Name(), os.Getpid()), SizeBytes: size, BlockBytes: 512, Flags: testFlags, Hold: hold}
	var err error
	f.device, f.conn, err = Connect(f.config)
	must(t, err)
	t.Cleanup(func() { must(t, f.device.Disconnect()) })
	go f.disk.serve(f.conn, accept)
	return f
}

// takeOver does what a new process does.
func (f *fixture) takeOver() {
	d, err := Find(f.config.Identifier)
	must(f.T, err)
	if d.Path() != f.device.Path() {
		f.Fatalf("found %s, want %s", d.Path(), f.device.Path())
	}
	ctx, cancel := context.WithTimeout(f.Context(), time.Minute)
	defer cancel()
	f.conn, err = d.TakeOver(ctx, f.config)
	must(f.T, err)
	go f.disk.serve(f.conn, nil)
}

func (f *fixture) open() *os.File {
	file, err := os.OpenFile(f.device.Path(), os.O_RDWR|unix.O_DIRECT, 0)
	must(f.T, err)
	f.Cleanup(func() { _ = file.Close() })
	return file
}

// write fills a block with its own number, in the background.
func write(file *os.File, block byte) <-chan error {
	done := make(chan error, 1)
	go func() {
		p := zbd.Buffer(4096)
		copy(p, bytes.Repeat([]byte{block}, len(p)))
		_, err := file.WriteAt(p, int64(block)*4096)
		done <- err
	}()
	return done
}

func (f *fixture) await(done <-chan error, limit time.Duration) error {
	f.Helper()
	select {
	case err := <-done:
		return err
	case <-time.After(limit):
		f.Fatalf("a write still waits after %v", limit)
		return nil
	}
}

func (f *fixture) wantWritten(done <-chan error, block byte, limit time.Duration) {
	f.Helper()
	must(f.T, f.await(done, limit))
	if got := f.disk.at(int(block) * 4096); got != block {
		f.Fatalf("block %d holds %d", block, got)
	}
}

func (f *fixture) wantKept() {
	f.Helper()
	if err := f.device.DisconnectIfUnused(); !errors.Is(err, ErrInUse) {
		f.Fatalf("DisconnectIfUnused of a device in use: %v", err)
	}
}

func TestOnlyAnUnusedDeviceIsLetGo(t *testing.T) {
	f := start(t, time.Minute, nil)
	file := f.open()
	f.wantKept()
	f.wantWritten(write(file, 1), 1, time.Minute)
	// Now only a mapping holds the device: no descriptor, and no claim.
	mapped, err := unix.Mmap(int(file.Fd()), 0, 4096, unix.PROT_READ, unix.MAP_SHARED)
	must(t, errors.Join(err, file.Close()))
	f.wantKept()
	must(t, unix.Munmap(mapped))
	if _, err := Find(f.config.Identifier); err != nil {
		t.Fatalf("the device went with its last user: %v", err)
	}
	// Children of the other tests hold copies of our descriptors for a moment.
	for range 20 {
		if err = f.device.DisconnectIfUnused(); err == nil {
			break
		}
	}
	must(t, err)
	if f.device.Exists() {
		t.Fatal("the device is still there")
	}
}

// An older kernel lets a disconnected device be configured again, as any kernel does one that is only marked.
func TestEndedDeviceIsRefusedWithoutTheKernel(t *testing.T) {
	f := start(t, time.Minute, nil)
	must(t, f.conn.Close())
	must(t, f.device.markEnded())
	if _, err := Find(f.config.Identifier); !errors.Is(err, ErrNotFound) {
		t.Errorf("Find: %v", err)
	}
	if _, err := f.device.TakeOver(t.Context(), f.config); !errors.Is(err, ErrNotFound) {
		t.Errorf("TakeOver: %v", err)
	}
	must(t, f.device.disconnect())
}

func TestThisKernelWillDo(t *testing.T) { must(t, CheckKernel()) }

func TestConnectAndDisconnect(t *testing.T) {
	f := start(t, time.Minute, nil)
	if _, _, err := Connect(f.config); err == nil {
		t.Fatal("one identifier got two devices")
	}
	file := f.open()
	f.wantWritten(write(file, 1), 1, time.Minute)

	must(t, f.device.Disconnect())
	if err := f.await(write(file, 2), kernelTimer); !errors.Is(err, unix.EIO) {
		t.Fatalf("a write after Disconnect: %v", err)
	}
	if _, err := Find(f.config.Identifier); !errors.Is(err, ErrNotFound) {
		t.Fatalf("Find of a disconnected device that is still open: %v", err)
	}
	if _, err := f.device.TakeOver(t.Context(), f.config); !errors.Is(err, ErrNotFound) {
		t.Fatalf("TakeOver of a disconnected device: %v", err)
	}
}

func TestTakeOverWaitsForTheOldSocket(t *testing.T) {
	f := start(t, time.Minute, nil)
	file := f.open()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if _, err := f.device.TakeOver(ctx, f.config); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("TakeOver beside a live server: %v", err)
	}
	f.wantWritten(write(file, 1), 1, time.Minute)

	old := f.conn
	time.AfterFunc(time.Second, func() { _ = old.Close() })
	f.takeOver()
	f.wantWritten(write(file, 2), 2, kernelTimer)
}

func TestTakeOverRefusesAnotherSize(t *testing.T) {
	f := start(t, time.Minute, nil)
	must(t, f.conn.Close())
	other := f.config
	other.SizeBytes *= 2
	if _, err := f.device.TakeOver(t.Context(), other); err == nil {
		t.Fatal("took over a device of another size")
	}
}

func TestLostAndHeldRequestsReachTheNewServer(t *testing.T) {
	swallowed := make(chan struct{}, 1)
	f := start(t, time.Minute, func() bool { swallowed <- struct{}{}; return false })
	file := f.open()
	lost := write(file, 1)
	<-swallowed
	must(t, f.conn.Close())
	held := write(file, 2)
	time.Sleep(time.Second)
	f.takeOver()
	began := time.Now()
	f.wantWritten(held, 2, kernelTimer/2)
	f.wantWritten(lost, 1, kernelTimer/2)
	t.Logf("the lost request came again after %v", time.Since(began))
	if got, err := f.device.ResendAfter(); err != nil || got != resendAfter {
		t.Fatalf("ResendAfter: %v, %v", got, err)
	}
}

func TestSlowRequestIsNeitherFailedNorRepeated(t *testing.T) {
	var writes atomic.Int32
	f := start(t, time.Second, func() bool {
		if writes.Add(1) == 1 {
			time.Sleep(kernelTimer + 5*time.Second)
		}
		return true
	})
	file := f.open()
	f.wantWritten(write(file, 1), 1, 2*kernelTimer)
	f.wantWritten(write(file, 2), 2, kernelTimer)
	if n := writes.Load(); n != 2 {
		t.Fatalf("the server saw %d writes, want 2", n)
	}
}

func TestIdleDeviceStaysConnected(t *testing.T) {
	f := start(t, time.Second, nil)
	file := f.open()
	must(t, f.conn.Close())
	f.takeOver()
	time.Sleep(kernelTimer + 5*time.Second)
	f.wantWritten(write(file, 1), 1, kernelTimer)
}

func TestRequestFailsAfterTheHold(t *testing.T) {
	f := start(t, 2*time.Second, nil)
	file := f.open()
	must(t, f.conn.Close())
	time.Sleep(time.Second)
	if err := f.await(write(file, 1), kernelTimer/2); !errors.Is(err, unix.EIO) {
		t.Fatalf("got %v, want EIO", err)
	}
}

func TestDisconnectFailsLostRequests(t *testing.T) {
	swallowed := make(chan struct{}, 1)
	f := start(t, time.Minute, func() bool { swallowed <- struct{}{}; return false })
	file := f.open()
	lost := write(file, 1)
	<-swallowed
	must(t, f.conn.Close())
	held := write(file, 2)
	time.Sleep(time.Second)
	must(t, f.device.Disconnect())
	for _, done := range []<-chan error{lost, held} {
		if err := f.await(done, kernelTimer/2); !errors.Is(err, unix.EIO) {
			t.Fatalf("got %v, want EIO", err)
		}
	}
}

func TestMountOutlivesItsServers(t *testing.T) {
	f := start(t, time.Minute, nil)
	dir := t.TempDir()
	run := func(name string, args ...string) {
		if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s", name, err, out)
		}
	}
	run("mkfs.ext4", "-q", f.device.Path())
	must(t, unix.Mount(f.device.Path(), dir, "ext4", 0, ""))
	want := bytes.Repeat([]byte("zone"), 1<<20)
	path := filepath.Join(dir, "file")
	for range 3 {
		done := make(chan error, 1)
		go func() {
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_SYNC, 0o600)
			if err == nil {
				_, err = file.Write(want)
				err = errors.Join(err, file.Close())
			}
			done <- err
		}()
		time.Sleep(50 * time.Millisecond)
		must(t, f.conn.Close())
		f.takeOver()
		f.wantKept()
		must(t, f.await(done, time.Minute))
	}
	must(t, unix.Unmount(dir, 0))
	run("e2fsck", "-fn", f.device.Path())
	must(t, unix.Mount(f.device.Path(), dir, "ext4", unix.MS_RDONLY, ""))
	got, err := os.ReadFile(path)
	must(t, errors.Join(err, unix.Unmount(dir, 0)))
	if !bytes.Equal(got, want) {
		t.Fatal("the file changed")
	}
}
