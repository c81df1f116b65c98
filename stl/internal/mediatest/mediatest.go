// Package mediatest makes a formatted disk for the tests of the engine's parts.
package mediatest

import (
	"slices"
	"testing"

	"stld/internal/crashdisk"
	"stld/internal/ondisk"
	"stld/zbd"
)

// ZoneBlocks is the length of each zone.
const ZoneBlocks = 64

// New returns an empty volume's state, and its disk.
func New(t testing.TB, conventional, sequential int, options ondisk.FormatOptions) (*ondisk.State, *crashdisk.Disk) {
	t.Helper()
	const zoneBytes = ZoneBlocks * zbd.BlockSize
	disk := crashdisk.New(zbd.Geometry{ZoneBytes: zoneBytes}, slices.Concat(
		slices.Repeat([]zbd.Zone{{CapacityBytes: zoneBytes}}, conventional),
		slices.Repeat([]zbd.Zone{{CapacityBytes: zoneBytes, Condition: zbd.Empty}}, sequential)))
	if _, err := ondisk.Format(ondisk.Disks{Zoned: disk}, options); err != nil {
		t.Fatal(err)
	}
	state, err := ondisk.Recover(ondisk.Disks{Zoned: disk}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return state, disk
}
