package diskmodel

import (
	"errors"
	"slices"
	"testing"

	"stld/zbd"
)

const (
	block = zbd.BlockSize
	zone  = 4 * block
)

func TestDeviceKeepsTheRulesOfZones(t *testing.T) {
	d, err := NewDevice(Layout{ZoneBytes: zone, CapacityBytes: 3 * block, Conventional: 1, Sequential: 4, MaxActive: 2}, nil)
	if err != nil {
		t.Fatal(err)
	}
	write := func(offset int64, length int) error {
		_, err := d.WriteAt(make([]byte, length), offset)
		return err
	}
	for _, step := range []struct {
		name      string
		got, want error
	}{
		{"anywhere in a conventional zone", write(3*block, block), nil},
		{"across a zone's end", write(3*block, 2*block), zbd.ErrRefused},
		{"part of a block", write(0, 512), zbd.ErrRefused},
		{"past the device", write(5*zone, block), zbd.ErrRefused},
		{"ahead of the pointer", write(zone+block, block), zbd.ErrRefused},
		{"at the pointer", write(zone, block), nil},
		{"behind the pointer", write(zone, block), zbd.ErrRefused},
		{"past the capacity", write(zone+block, 3*block), zbd.ErrRefused},
		{"second active zone", write(2*zone, block), nil},
		{"close", d.CloseZone(2), nil},
		{"third active zone", write(3*zone, block), zbd.ErrRefused},
		{"fill the first", write(zone+block, 2*block), nil},
		{"open in its place", d.OpenZone(3), nil},
		{"finish", d.FinishZone(3), nil},
		{"write in its place", write(4*zone, block), nil},
		{"reset", d.ResetZone(4), nil},
		{"reset a conventional zone", d.ResetZone(0), zbd.ErrRefused},
	} {
		if !errors.Is(step.got, step.want) {
			t.Errorf("%s: got %v, want %v", step.name, step.got, step.want)
		}
	}
	want := []zbd.Zone{
		{CapacityBytes: zone, Condition: zbd.Conventional},
		{CapacityBytes: 3 * block, WrittenBytes: 3 * block, Condition: zbd.Full},
		{CapacityBytes: 3 * block, WrittenBytes: block, Condition: zbd.Closed},
		{CapacityBytes: 3 * block, WrittenBytes: 3 * block, Condition: zbd.Full},
		{CapacityBytes: 3 * block, Condition: zbd.Empty},
	}
	if got, err := zbd.Zones(d); err != nil || !slices.Equal(got, want) {
		t.Errorf("zones are %v, %v; want %v", got, err, want)
	}
}

func TestDevicesChargeTheirModels(t *testing.T) {
	layout := Layout{ZoneBytes: zone, Conventional: 1, Sequential: 1}
	d, err := NewDevice(layout, New(layout.Size()))
	if err != nil {
		t.Fatal(err)
	}
	ssd := NewSSD(2*zone, new(SSDModel))
	p := make([]byte, block)
	for _, disk := range []zbd.Disk{d, ssd} {
		_, readErr := disk.ReadAt(p, 0)
		_, writeErr := disk.WriteAt(p, block)
		if err := errors.Join(readErr, writeErr, disk.Flush()); err != nil {
			t.Fatal(err)
		}
		if _, err := disk.ReadAt(p, disk.Size()); err == nil {
			t.Errorf("%T read past its end", disk)
		}
	}
	if err := d.ResetZone(1); err != nil {
		t.Fatal(err)
	}
	wantSeconds(t, "disk", d.Model.Seconds(), 2*block/200e6+0.001)
	wantSeconds(t, "SSD", ssd.Model.Seconds(), 2*block/500e6+0.0003)
}

func TestImpossibleLayoutsAreRefused(t *testing.T) {
	for _, l := range []Layout{
		{Sequential: 1},
		{ZoneBytes: zone},
		{ZoneBytes: zone, CapacityBytes: zone + block, Sequential: 1},
		{ZoneBytes: zone, Sequential: maxZones + 1},
	} {
		if _, err := NewDevice(l, nil); err == nil {
			t.Errorf("%+v was accepted", l)
		}
	}
}
