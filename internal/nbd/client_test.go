package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

func TestClientsAgreeWithASlice(t *testing.T) {
	const workers, region = 8, 3 * mib
	seed := rand.Uint64()
	t.Log("seed", seed)
	r := newRig(t, workers*region, forgiving, Options{})
	r.disk.intercept(func(_ Command, off, _ int64) error {
		if off/SectorBytes%16 == 0 {
			time.Sleep(2 * blockedAfter)
		}
		return nil
	})
	clients, source := []*Client{r.client(), r.client()}, noise(1, 2*region)
	var group sync.WaitGroup
	for w := range workers {
		group.Go(func() {
			c, random := clients[w%2], rand.New(rand.NewPCG(seed, uint64(w)))
			model, got := make([]byte, region), make([]byte, region)
			for range 200 {
				start := random.IntN(region / SectorBytes)
				n := (1 + random.IntN(region/SectorBytes-start)>>random.IntN(12)) * SectorBytes
				want, off := model[start*SectorBytes:][:n], int64(w*region+start*SectorBytes)
				var err error
				switch random.IntN(6) {
				case 0:
					clear(want)
					err = errors.Join(c.Trim(off, int64(n)), c.Flush())
				case 1:
					clear(want)
					err = c.WriteZeros(off, int64(n))
				case 2, 3:
					copy(want, source[random.IntN(region):])
					_, err = c.WriteAt(want, off)
				default:
					if _, err = c.ReadAt(got[:n], off); err == nil && !bytes.Equal(got[:n], want) {
						err = errors.New("wrong data")
					}
				}
				if err != nil {
					t.Errorf("%d bytes at %d: %v", n, off, err)
					return
				}
			}
		})
	}
	group.Wait()
}

func TestClientEdges(t *testing.T) {
	r := newRig(t, 20*mib, forgiving, Options{})
	c := r.client()
	p := make([]byte, 20*mib)
	r.disk.intercept(func(_ Command, off, _ int64) error {
		if off == 10*mib {
			return syscall.EIO
		}
		return nil
	})
	for _, edge := range []struct {
		call   func([]byte, int64) (int, error)
		length int
		off    int64
		n      int
		err    error
	}{
		{c.ReadAt, 1024, c.Size() - 512, 512, io.EOF},
		{c.ReadAt, 512, c.Size(), 0, io.EOF},
		{c.ReadAt, 512, -512, 0, syscall.EINVAL},
		{c.ReadAt, 100, 0, 0, syscall.EINVAL},
		{c.ReadAt, 0, 0, 0, nil},
		{c.ReadAt, 20 * mib, 0, 10 * mib, syscall.EIO},
		{c.WriteAt, 20 * mib, 0, 10 * mib, syscall.EIO},
		{c.WriteAt, 1024, c.Size() - 512, 0, syscall.EINVAL},
	} {
		if n, err := edge.call(p[:edge.length], edge.off); n != edge.n || !errors.Is(err, edge.err) {
			t.Errorf("%d bytes at %d: got %d, %v; want %d, %v", edge.length, edge.off, n, err, edge.n, edge.err)
		}
	}
}

func TestClientLosesItsServer(t *testing.T) {
	r := newRig(t, mib, forgiving, Options{})
	r.hold(everything)
	c := r.client()
	pending := make(chan error)
	go func() { pending <- c.Flush() }()
	r.awaitCalls(1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_ = r.Shutdown(ctx)
	first := <-pending
	_, later := c.ReadAt(make([]byte, 512), 0)
	for _, err := range []error{first, later} {
		if !errors.Is(err, ErrDisconnected) || errors.Is(err, io.EOF) {
			t.Errorf("got %v", err)
		}
	}
}

func TestDialGivesUpOnASilentServer(t *testing.T) {
	path := filepath.Join(filepath.Dir(newRig(t, mib, forgiving, Options{}).path), "silent")
	listener, err := net.Listen("unix", path)
	must(t, err)
	defer func() { must(t, listener.Close()) }()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := Dial(ctx, "unix", path); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
