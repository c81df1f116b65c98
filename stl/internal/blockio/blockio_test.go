package blockio

import (
	"bytes"
	"errors"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
	"stld/zbd"
)

const testZone, testSalt = 9, 5

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func begin(t *testing.T) (*IO, *Cursor, *crashdisk.Disk) {
	state, disk := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	io, err := New(state.Media, zbd.Buffer(HeldBytes), false)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(io.Close(), disk.Refused())) })
	c, err := io.Begin(0, testZone, testSalt)
	must(t, err)
	return io, c, disk
}

func dataOf(e extent.Extent) (data []byte) {
	for b := e.Start; b < e.End(); b++ {
		data = append(data, bytes.Repeat([]byte{byte(b + 1)}, blockSize)...)
	}
	return data
}

func write(t *testing.T, io *IO, c *Cursor, start extent.Block, count int32) extent.Extent {
	e := extent.Extent{Start: start, Count: count, Place: io.Place(c)}
	must(t, io.Append(c, []Run{{start, dataOf(e)}}))
	return e
}

func read(io *IO, e extent.Extent, salt uint32) error {
	got := make([]byte, int(e.Count)*blockSize)
	err := io.Read(got, e, salt)
	if err == nil && !bytes.Equal(got, dataOf(e)) {
		return errors.New("wrong data")
	}
	return err
}

func TestAppendsJoinUntilTheyArePadded(t *testing.T) {
	io, c, disk := begin(t)
	first, second := write(t, io, c, 0, 3), write(t, io, c, 3, 4)
	both := extent.Extent{Count: 7, Place: first.Place}
	must(t, errors.Join(read(io, second, testSalt), read(io, both, testSalt), io.Pad(c), read(io, both, testSalt)))
	last := write(t, io, c, 7, c.Free())
	must(t, errors.Join(read(io, last, testSalt), io.Verify()))
	zones, err := zbd.Zones(disk)
	if must(t, err); last.Place != both.EndPlace()+1 || zones[testZone].Condition != zbd.Full {
		t.Fatalf("%+v, %+v", last, zones[testZone])
	}
}

func TestChecksumCoversTheAddressAndTheSalt(t *testing.T) {
	io, c, _ := begin(t)
	e := write(t, io, c, 10, 2)
	must(t, io.Pad(c))
	for name, err := range map[string]error{
		"another block": read(io, extent.Extent{Start: 11, Count: 1, Place: e.Place}, testSalt),
		"another life":  read(io, e, testSalt+1),
	} {
		if !errors.Is(err, ErrChecksum) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestReadsInOrderReadNoSectorTwice(t *testing.T) {
	io, c, disk := begin(t)
	e := write(t, io, c, 0, c.Free())
	next := int64(testZone * mediatest.ZoneBlocks * blockSize)
	disk.Hook = func(command crashdisk.Command) error {
		if command.Done {
			if command.Offset != next {
				t.Errorf("a read at %d follows one that ended at %d", command.Offset, next)
			}
			next = command.Offset + command.Length
		}
		return nil
	}
	for ; e.Count > 0; e = e.Skip(min(e.Count, 5)) {
		must(t, read(io, e.First(5), testSalt))
	}
}
