// Package recovery formats, identifies and checks a volume. docs/format.md describes what is on the disk.
package recovery

import (
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/zbd"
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

// Disks are the devices of a volume, with the names that messages give them.
type Disks struct {
	Zoned     zbd.Device
	Cache     zbd.Disk // or nil
	ZonedName string
	CacheName string
}

// ID is the random identity of a volume or of its cache device.
type ID [16]byte

func (id ID) String() string { return ondisk.ID(id).String() }

// Range is a run of the volume's bytes.
type Range struct {
	OffsetBytes int64 `json:"offset_bytes"`
	LengthBytes int64 `json:"length_bytes"`
}

// Report is what Check found.
type Report struct {
	Sound      bool   `json:"sound"`
	Volume     string `json:"volume"`
	SizeBytes  int64  `json:"size_bytes"`
	LastRecord uint64 `json:"last_record"`
	Extents    int    `json:"extents"`
	// Problems make a volume unsound. Notes do not.
	Problems []string `json:"problems"`
	Notes    []string `json:"notes"`
	// InDoubt is the first 10,000 ranges that cannot be read or trusted; InDoubtBytes counts all.
	InDoubt      []Range `json:"in_doubt"`
	InDoubtBytes int64   `json:"in_doubt_bytes"`
}

// convert makes a list of a released type of one of an internal type, or the other way.
func convert[From, To Range | Write | ondisk.Range | ondisk.Write](list []From, one func(From) To) []To {
	if list == nil {
		return nil
	}
	converted := make([]To, len(list))
	for i := range list {
		converted[i] = one(list[i])
	}
	return converted
}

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
	return Layout{ID(l.Volume), l.Bands, l.BandBlocks, l.ConventionalSlots, l.DeviceSlots, l.MaxExtents, l.OpsBytes, l.DataBlocks, l.CarryBlocks, l.OnCache}
}

// Format makes an empty volume. Without force it refuses devices that hold
// anything. If it is cut short they hold the old volume, none, or the new one.
//
// The volume has format 1, so that Recover and Journal can fill it, until the
// first stl.Open that may write migrates it.
func Format(d Disks, force bool) (Layout, error) {
	layout, err := ondisk.Format(ondisk.Disks(d), ondisk.FormatOptions{Force: force, Format1: true})
	return layoutOf(layout), err
}

// Identify returns the identity of the volume on a zoned device, from its superblock or label alone.
func Identify(d Disks) (ID, error) {
	id, err := ondisk.Identify(ondisk.Disks(d))
	return ID(id), err
}

// Check holds the superblocks, journal, snapshots, checkpoint and write
// pointers against each other. It writes nothing. Damage goes in the report; an
// error means that there was no volume to check.
func Check(d Disks, store metadata.Store, progress func(step string)) (Report, error) {
	r, err := ondisk.Check(ondisk.Disks(d), store, progress)
	inDoubt := convert(r.InDoubt, func(r ondisk.Range) Range { return Range(r) })
	return Report{r.Sound, r.Volume, r.SizeBytes, r.LastRecord, r.Extents, r.Problems, r.Notes, inDoubt, r.InDoubtBytes}, err
}

// AddCache makes d.Cache the cache device of the volume on d.Zoned, which has
// none. Without force it refuses a device that holds anything.
func AddCache(d Disks, store metadata.Store, force bool) error {
	return ondisk.AddCache(ondisk.Disks(d), store, force)
}

// RemoveCache parts a volume from its cache device, which must have been drained.
func RemoveCache(d Disks, store metadata.Store) error {
	return ondisk.RemoveCache(ondisk.Disks(d), store)
}
