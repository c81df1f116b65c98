package diskmodel

import (
	"bytes"
	"testing"

	"stld/zbd"
)

func TestDevicesKeepDataOnlyWhileTheyRemember(t *testing.T) {
	zoned, err := NewDevice(Layout{ZoneBytes: 1 << 20, Conventional: 1, Sequential: 1}, nil)
	if err != nil {
		t.Fatal(err)
	}
	blocks := func(fills ...byte) (p []byte) {
		for _, fill := range fills {
			p = append(p, bytes.Repeat([]byte{fill}, zbd.BlockSize)...)
		}
		return p
	}
	for _, d := range []interface {
		zbd.Disk
		Remember()
		Forget()
	}{zoned, NewSSD(1<<20, nil)} {
		d.Remember()
		for _, data := range [][]byte{blocks(1, 2), blocks(0)} {
			if _, err := d.WriteAt(data, zbd.BlockSize); err != nil {
				t.Fatal(err)
			}
		}
		for _, want := range [][]byte{blocks(0, 0, 2), blocks(9, 9, 9)} {
			got := blocks(9, 9, 9)
			if _, err := d.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%T: wrong data, or error %v", d, err)
			}
			d.Forget()
		}
	}
}
