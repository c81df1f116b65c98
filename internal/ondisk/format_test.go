package ondisk

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"stld/internal/crashdisk"
	"stld/zbd"
)

func disk(zoneBytes int64, conventional, sequential int) *crashdisk.Disk {
	zones := slices.Repeat([]zbd.Zone{{CapacityBytes: zoneBytes}}, conventional)
	zones = append(zones, slices.Repeat([]zbd.Zone{{CapacityBytes: zoneBytes, Condition: zbd.Empty}}, sequential)...)
	return crashdisk.New(zbd.Geometry{ZoneBytes: zoneBytes}, zones)
}

func TestLayoutKeepsItsPromises(t *testing.T) {
	for _, zoneBytes := range []int64{4 << 20, 32 << 20, 256 << 20, 4 << 30} {
		for _, n := range [][2]int{{4, 16}, {6, 208}, {4, 996}, {500, 500}, {524, 55356}, {4, 5000}} {
			layout, err := Format(Disks{Zoned: disk(zoneBytes, n[0], n[1])}, FormatOptions{})
			if err != nil {
				t.Fatalf("%d bytes, %v: %v", zoneBytes, n, err)
			}
			zoneBlocks := int(zoneBytes / blockSize)
			metadata := min(n[0]*zoneBlocks, maxTierBlocks) - layout.ConventionalSlots
			paid := n[1]/1024 <= layout.ConventionalSlots/2/zoneBlocks
			if layout.Bands > n[1]-8 || paid && layout.Bands != n[1]-8 || int(layout.BandBlocks) != zoneBlocks || n[0]+n[1] <= 1000 && metadata > 2*zoneBlocks {
				t.Errorf("%d bytes, %v: %+v", zoneBytes, n, layout)
			}
		}
	}
}

func TestFormatRefuses(t *testing.T) {
	holding := func(offset int64, text string, at int) Disks {
		d, block := disk(4<<20, 4, 16), make([]byte, blockSize)
		copy(block[at:], text)
		if _, err := d.WriteAt(block, offset); err != nil {
			t.Fatal(err)
		}
		return Disks{Zoned: d}
	}
	for words, d := range map[string]Disks{
		"too few zones":           {Zoned: disk(4<<20, 4, 15)},
		"Add a cache device":      {Zoned: disk(4<<20, 0, 40)},
		"too small for the map":   {Zoned: disk(4<<20, 0, 40), Cache: crashdisk.Plain(100)},
		"an ext2 file system":     holding(0, "\x53\xef", 1080),
		"an XFS file system":      holding(0, "XFSB", 0),
		"data, perhaps":           holding(8192, "x", 0),
		"data in 1 written zones": holding(16<<20, "x", 0),
	} {
		d.Zoned.(*crashdisk.Disk).Hook = func(c crashdisk.Command) error {
			if c.Kind != crashdisk.Read {
				t.Errorf("%s: the disk was sent %c", words, c.Kind)
			}
			return nil
		}
		if _, err := Format(d, FormatOptions{}); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

func TestUnformattedAndNewer(t *testing.T) {
	d := Disks{Zoned: disk(4<<20, 4, 16)}
	if _, err := Recover(d, nil); !errors.Is(err, ErrUnformatted) || !strings.Contains(err.Error(), "stlctl format") {
		t.Fatal(err)
	}
	block := make([]byte, blockSize)
	_, err := Format(d, FormatOptions{})
	_, readErr := d.Zoned.ReadAt(block, 0)
	block[12] = Version + 1
	order.PutUint32(block[8:], checksum(block))
	if _, writeErr := d.Zoned.WriteAt(block, 0); errors.Join(err, readErr, writeErr) != nil {
		t.Fatal(err, readErr, writeErr)
	}
	if _, err := Recover(d, nil); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "Upgrade") {
		t.Fatal(err)
	}
}

func TestHistoryBoundsTheDoubt(t *testing.T) {
	h := newHistory(&header{}, &bandSet{})
	for seq := uint64(1); seq < 2048; seq++ { // record n changes group n
		next := header{History: h.next}
		for _, back := range []uint64{1, 2, 16, 17, 300} {
			if back >= seq {
				continue
			}
			doubt := next.changedSince(seq - back)
			for group := seq - back; group < seq; group++ {
				if !doubt.has(int(group)) {
					t.Fatalf("record %d forgets record %d", seq, group)
				}
			}
			if back <= 16 && seq > 40 && doubt.has(int(seq-33)) {
				t.Fatalf("record %d doubts too much", seq)
			}
		}
		var own bandSet
		own[seq/8] = 1 << (seq % 8)
		h.add(seq, &own)
	}
}
