// Package recovery formats, identifies and checks a volume. docs/format.md describes what is on the disk.
package recovery

import (
	"stld/internal/ondisk"
	"stld/metadata"
)

// Version is the format that Format writes, and that State, Journal and Ops describe.
//
// Deprecated: it is not the newest format. A volume that is too new gives ErrNewer.
const Version = 1

// CheckSteps is how often Check calls progress.
const CheckSteps = ondisk.CheckSteps

// The classes of error for a disk that cannot be served.
var (
	ErrUnformatted = ondisk.ErrUnformatted
	ErrNewer       = ondisk.ErrNewer
	ErrCorrupt     = ondisk.ErrCorrupt
	ErrCacheDevice = ondisk.ErrCacheDevice
	// ErrFlush says that a drive may have dropped writes that were not yet flushed.
	ErrFlush = ondisk.ErrFlush
)

// ErrOccupied is wrapped by the refusal to overwrite a device that holds something.
var ErrOccupied = ondisk.ErrOccupied

type (
	// Disks are the devices of a volume, with the names that messages give them.
	Disks = ondisk.Disks
	// ID is the random identity of a volume or of its cache device.
	ID = ondisk.ID
	// Report is what Check found.
	Report = ondisk.Report
	// Range is a run of the volume's bytes.
	Range = ondisk.Range
)

// Layout is what the format fixes for a volume.
type Layout struct {
	Volume     ID
	Bands      int
	BandBlocks int32
	// Cache slots are numbered through the conventional zones, then the cache device.
	ConventionalSlots int
	DeviceSlots       int
	MaxExtents        int  // that a snapshot of format 1 holds
	OpsBytes          int  // of changes in one record
	DataBlocks        int  // of writes in one record
	CarryBlocks       int  // of writes that are not settled
	OnCache           bool // the journal is on the cache device; its label takes one open zone
}

func layoutOf(l ondisk.Layout) Layout {
	return Layout{l.Volume, l.Bands, l.BandBlocks, l.ConventionalSlots, l.DeviceSlots, l.MaxExtents, l.OpsBytes, l.DataBlocks, l.CarryBlocks, l.OnCache}
}

// Format makes an empty volume. Without force it refuses devices that hold
// anything. If it is cut short they hold the old volume, none, or the new one.
//
// The volume has format 1, so that Recover and Journal can fill it, until the
// first stl.Open that may write migrates it.
func Format(d Disks, force bool) (Layout, error) {
	layout, err := ondisk.Format(d, ondisk.FormatOptions{Force: force, Format1: true})
	return layoutOf(layout), err
}

// Identify returns the identity of the volume on a zoned device, from its superblock or label alone.
func Identify(d Disks) (ID, error) { return ondisk.Identify(d) }

// Check holds the superblocks, journal, snapshots, checkpoint and write
// pointers against each other. It writes nothing. Damage goes in the report; an
// error means that there was no volume to check.
func Check(d Disks, store metadata.Store, progress func(step string)) (Report, error) {
	return ondisk.Check(d, store, progress)
}

// AddCache makes d.Cache the cache device of the volume on d.Zoned, which has
// none. Without force it refuses a device that holds anything.
func AddCache(d Disks, store metadata.Store, force bool) error {
	return ondisk.AddCache(d, store, force)
}

// RemoveCache parts a volume from its cache device, which must have been drained.
func RemoveCache(d Disks, store metadata.Store) error { return ondisk.RemoveCache(d, store) }
