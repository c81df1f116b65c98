package staging

import (
	"bytes"
	"path/filepath"
	"testing"

	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
)

func TestALaterWriteOutlivesRetireAndTheProcess(t *testing.T) {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	path := filepath.Join(t.TempDir(), "staging")
	open := func() *Buffer {
		b, err := Open(&state.Layout, path, 0)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = b.Close() })
		return b
	}
	first, later := open(), bytes.Repeat([]byte{2}, blockSize)
	first.Reset(state, state.Run)
	first.Add(4, make([]byte, 3*blockSize))
	first.Add(5, later)
	first.Retire(1, first.Sorted(nil, 1))
	if open().TakeOver(state) {
		t.Fatal("memory that nobody owned was taken over")
	}
	first.Own(state.Mark)
	second := open()
	if !second.TakeOver(state) {
		t.Fatal("the takeover was refused")
	}
	for _, b := range []*Buffer{first, second} {
		if _, data := b.Find(5, 7); !bytes.Equal(data, later) || b.Overlaps(0, 5) || b.Overlaps(6, 9) {
			t.Fatal("the wrong blocks are staged")
		}
	}
}
