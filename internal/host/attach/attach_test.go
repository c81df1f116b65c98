package attach

import (
	"errors"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestBadConfig(t *testing.T) {
	for want, c := range map[string]Config{
		"identifier": {SizeBytes: 4096, BlockBytes: 512},
		"one line":   {Identifier: "a\nb", SizeBytes: 4096, BlockBytes: 512},
		"block size": {Identifier: "a", SizeBytes: 3072, BlockBytes: 1536},
		"multiple":   {Identifier: "a", SizeBytes: 512, BlockBytes: 4096},
		"to hold":    {Identifier: "a", SizeBytes: 4096, BlockBytes: 512, Hold: -time.Second},
	} {
		if err := c.validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want an error with %q", c, err, want)
		}
	}
}

func TestHoldRoundsUp(t *testing.T) {
	if got := (Config{Hold: time.Millisecond}).holdSeconds(); got != 1 {
		t.Fatalf("got %d s, want 1", got)
	}
}

func TestDroppedSocketIsNoticed(t *testing.T) {
	if _, err := offerSocket(func(int) error { return nil }); !errors.Is(err, errDropped) {
		t.Fatalf("got %v, want errDropped", err)
	}
}

func TestHeldSocketKeepsItsFirstRequest(t *testing.T) {
	var held int
	conn, err := offerSocket(func(fd int) (err error) {
		if held, err = unix.Dup(fd); err == nil {
			_, err = unix.Write(held, []byte{7})
		}
		return err
	})
	must(t, err)
	got := make([]byte, 1)
	_, err = conn.Read(got)
	must(t, errors.Join(err, conn.Close(), unix.Close(held)))
	if got[0] != 7 {
		t.Fatalf("read %d, want 7", got[0])
	}
}

func TestDriverWithoutIdentifiersIsRefused(t *testing.T) {
	const linux513, linux514 = 9, 10 // NBD_ATTR_MAX
	if err := checkAttributes(linux513); err == nil || !strings.Contains(err.Error(), "5.14") {
		t.Errorf("Linux 5.13: %v", err)
	}
	must(t, checkAttributes(linux514))
}
