package client_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"

	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
	"stld/stl/client"
)

var must = daemontest.Must

func connect(t *testing.T) *client.Volume {
	daemontest.Isolate(t)
	v := daemontest.New(t, "v")
	v.Start(t, daemon.Options{})
	return v.Dial(t)
}

func TestAnyRangeAgreesWithAByteSlice(t *testing.T) {
	c, model, seed := connect(t), make([]byte, 20000), rand.Uint64()
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	for step := range 600 {
		at := random.IntN(len(model))
		part := model[at : at+random.IntN(min(len(model)-at, 1<<random.IntN(14))+1)]
		switch random.IntN(4) {
		case 0:
			clear(part)
			must(t, c.Trim(int64(at), int64(len(part))))
		case 1:
			for i := range part {
				part[i] = byte(random.Uint32())
			}
			if n, err := c.WriteAt(part, int64(at)); n != len(part) || err != nil {
				t.Fatalf("wrote %d of %d bytes: %v", n, len(part), err)
			}
		default:
			got := make([]byte, len(part))
			if n, err := c.ReadAt(got, int64(at)); n != len(part) || err != nil || !bytes.Equal(got, part) {
				t.Fatalf("step %d: %d bytes at %d differ: %v", step, len(part), at, err)
			}
		}
	}
	must(t, c.Flush())
}

func TestWritersMayShareASector(t *testing.T) {
	c, want := connect(t), []byte("every byte has a writer of its own")
	var writers sync.WaitGroup
	for i := range want {
		writers.Go(func() {
			if _, err := c.WriteAt(want[i:i+1], int64(500+i)); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	got := make([]byte, len(want))
	if _, err := c.ReadAt(got, 500); err != nil || !bytes.Equal(got, want) {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestTheEnds(t *testing.T) {
	c, p := connect(t), []byte("0123456789")
	if _, err := c.WriteAt(p, c.Size()-3); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a write past the end gave %v", err)
	}
	if n, err := c.ReadAt(p, c.Size()-3); n != 3 || !errors.Is(err, io.EOF) || string(p) != "\x00\x00\x003456789" {
		t.Errorf("a read past the end gave %d bytes, %q, %v", n, p, err)
	}
	if _, err := c.ReadAt(p, -1); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a read before the start gave %v", err)
	}
}

func TestNoDaemon(t *testing.T) {
	socket := daemontest.Dir(t) + "/none"
	_, dialErr := client.Dial(t.Context(), socket)
	_, statusErr := client.NewControl(socket).Status(t.Context())
	if !errors.Is(dialErr, client.ErrNoDaemon) || !errors.Is(statusErr, client.ErrNoDaemon) {
		t.Errorf("got %v and %v", dialErr, statusErr)
	}
}
