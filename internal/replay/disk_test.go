package replay

import (
	"fmt"
	"strings"
	"testing"

	"stld/internal/units"
)

func TestAFullVolumeHoldsEveryBand(t *testing.T) {
	for name, disk := range map[string]Disk{
		"15 TB":                {},
		"a journal that wraps": {ZoneBytes: units.MiB, Sequential: 6000, Conventional: new(4)},
		"ZNS": {
			ZoneBytes: 8 * units.MiB, CapacityBytes: 5 * units.MiB, Sequential: 40, Conventional: new(0), CacheDeviceBytes: 64 * units.MiB,
		},
	} {
		for _, disk.Empty = range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, empty %t", name, disk.Empty), func(t *testing.T) {
				s, err := disk.plan(nil)
				if err != nil {
					t.Fatal(err)
				}
				const timed = false
				v, err := openVolume(s, small().Settings, timed)
				if err != nil {
					t.Fatal(err)
				}
				if v.engine.Size() != s.volumeBytes() || v.seconds() != 0 || v.work().DeviceWrittenBytes != 0 {
					t.Errorf("%d bytes, and the set-up cost %g s and %+v", v.engine.Size(), v.seconds(), v.work())
				}
				for at := int64(0); at < v.engine.Size(); {
					length, data, err := v.engine.Allocated(at, v.engine.Size()-at)
					if err != nil || data == disk.Empty {
						t.Fatalf("at %d: data %t, error %v", at, data, err)
					}
					at += length
				}
				if err := v.close(); err != nil {
					t.Error(err)
				}
			})
		}
	}
}

func TestTheCacheHasTheSizeAskedFor(t *testing.T) {
	for _, disk := range []Disk{
		{ZoneBytes: 4 * units.MiB, Sequential: 16, CacheBytes: units.MiB},
		{ZoneBytes: 32 * units.MiB, Sequential: 100, CacheBytes: 224 * units.MiB},
		{ZoneBytes: 32 * units.MiB, Sequential: 990, CacheBytes: 300*units.MiB + 4096},
		{CacheBytes: 100 * units.MiB},
		{CacheBytes: 10 * units.GiB},
	} {
		o := small("auto")
		o.Disk, o.Input.Requests = disk, 1
		if got := run(t, o).Policies[0].CacheBytes; got != disk.CacheBytes {
			t.Errorf("%+v: the cache has %d bytes", disk, got)
		}
	}
}

func TestACacheTooSmallForTheMapIsReported(t *testing.T) {
	o := small("auto")
	o.Disk, o.Input.Requests = Disk{CacheBytes: units.MiB}, 1
	var table strings.Builder
	if err := run(t, o).WriteTable(&table); err != nil || !strings.Contains(table.String(), "does not allow the 1 MiB asked for") {
		t.Errorf("error %v, table:\n%s", err, &table)
	}
}

func TestCompactFitsTheDiskToTheTrace(t *testing.T) {
	// 2% of 225 and of 275 are halves, which go to the even number.
	for _, c := range []struct{ bands, conventional, sequential int }{{1, 6, 16}, {225, 6, 233}, {275, 8, 283}} {
		lines := []string{fmt.Sprint("trim 0 ", 100*units.TiB)}
		for i := range c.bands {
			lines = append(lines, fmt.Sprintf("read %d %d", int64(i+1)*100*units.GiB, compactZoneBytes))
		}
		o := small("auto")
		o.Input, o.Disk = fioLog(t, lines...), Disk{Compact: true}
		r := run(t, o)
		if r.Disk.Conventional != c.conventional || r.Disk.Sequential != c.sequential {
			t.Errorf("%d bands: %+v", c.bands, r.Disk)
		}
		// With the gaps closed, the reads are one sweep.
		if want := float64(c.bands) * compactZoneBytes / 200e6; !near(r.Conventional.Seconds, want) {
			t.Errorf("%d bands: %g s, want %g", c.bands, r.Conventional.Seconds, want)
		}
	}
}

func TestCompactionKeepsOrderAndPlaceInABand(t *testing.T) {
	c := compaction{bandBytes: 100, bands: []int64{2, 3, 9}}
	for offset, want := range map[int64]int64{50: 0, 250: 50, 399: 199, 400: 200, 750: 200, 901: 201, 1000: 300, 5050: 300} {
		if got := c.move(offset); got != want {
			t.Errorf("%d moved to %d, want %d", offset, got, want)
		}
	}
}
