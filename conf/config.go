// Package conf reads the settings of one stld daemon from a TOML file.
// stld.example.toml, beside this file, describes each of them.
package conf

import (
	"time"

	"stld/internal/units"
)

// Config is the settings of one daemon, a field for each table of the file.
// Load makes every path absolute and every choice lower case. An optional
// string that is not set is empty.
type Config struct {
	Name        string // of the volume: the file's base name without ".toml"
	Device      Device
	Cache       Cache
	ReadCache   ReadCache
	Metadata    Metadata
	Server      Server
	BlockDevice BlockDevice
}

// Device is the zoned device.
type Device struct {
	Path       string
	CommandLog string
	Volume     string // the identity that the device must have
}

// Cache is the write cache and the parameters of each policy.
type Cache struct {
	Policy           string // auto, ucache, amphisbaena, hswd or pore
	Device           string
	MemoryLimitBytes int64
	IdleAfter        time.Duration // 0: no idle cleaning
	UCache           UCache
	HSWD             HSWD
	PORE             PORE
	Amphisbaena      Amphisbaena
	// MemoryLimitGrows says that the settings gave no limit, so a large disk gets more than the default MemoryLimitBytes.
	MemoryLimitGrows bool
}

const (
	defaultMemoryLimit = 144 * units.MiB
	// volumeBytesPerMemoryByte gives 16 MiB of memory to each TiB.
	volumeBytesPerMemoryByte = 64 << 10
	// volumeBytesPerProportionalByte gives 8 MiB to each TiB.
	volumeBytesPerProportionalByte = 128 << 10
)

// MemoryLimit returns the limit for a volume of some size. Proportional is the
// limit if one was set, and else 8 MiB for each TiB. The engine does not use that.
func (c Cache) MemoryLimit(volumeBytes int64) (limit, proportional int64) {
	if !c.MemoryLimitGrows || c.MemoryLimitBytes != defaultMemoryLimit {
		return c.MemoryLimitBytes, c.MemoryLimitBytes
	}
	return max(defaultMemoryLimit, volumeBytes/volumeBytesPerMemoryByte), volumeBytes / volumeBytesPerProportionalByte
}

// WholeZone is the UCache.BucketBytes of buckets as large as a zone.
const WholeZone = -1

// UCache is the parameters of the ucache policy.
type UCache struct {
	BucketBytes int64  // or WholeZone
	Promotion   string // copy or map
}

// HSWD is the parameters of the hswd policy.
type HSWD struct {
	Placement string // full or set
	Victim    string // most, fifo or lru
	CleanFrom float64
	CleanTo   float64
}

// PORE is the parameters of the pore policy.
type PORE struct {
	Scheme      string // bl, cf, pf, lru or lru-band
	PeriodBytes int64  // 0: the size of the buffer
}

// Amphisbaena is the parameters of the amphisbaena policy.
type Amphisbaena struct {
	Window     int
	Lambda     float64
	ChunkBytes int64
	Period     int
	HFBMin     float64
	HFBMax     float64
}

// ReadCache is the cache of clean data on the cache device.
type ReadCache struct {
	SizeBytes    int64 // 0: off
	RAMBytes     int64
	Policy       string // wec or lru
	Period       int
	Threshold    int
	QuitExponent float64
}

// Metadata is where checkpoints are kept, and how often.
type Metadata struct {
	Dir             string
	CheckpointEvery time.Duration
}

// Server is where the daemon listens.
type Server struct {
	Socket         string
	ControlSocket  string
	RuntimeDir     string
	Group          string
	MetricsAddress string
}

// BlockDevice is the kernel's block device for the volume.
type BlockDevice struct {
	Attach    bool
	Hold      time.Duration
	BlockSize int
}

// Default returns the settings of a volume whose file gives only device.path.
func Default(name, devicePath string) Config {
	c := fixedDefaults()
	c.Name, c.Device.Path = name, devicePath
	c.fillLocations()
	return c
}

// fixedDefaults are those that depend on neither the user nor another setting.
func fixedDefaults() Config {
	return Config{
		Cache: Cache{
			Policy:           "auto",
			MemoryLimitBytes: defaultMemoryLimit,
			MemoryLimitGrows: true,
			IdleAfter:        2 * time.Second,
			UCache:           UCache{BucketBytes: 256 * units.KiB, Promotion: "copy"},
			HSWD:             HSWD{Placement: "full", Victim: "most", CleanFrom: 0.8, CleanTo: 0.6},
			PORE:             PORE{Scheme: "bl"},
			Amphisbaena: Amphisbaena{
				Window: 1024, Lambda: 0.1, ChunkBytes: 64 * units.KiB, Period: 10000, HFBMin: 0.25, HFBMax: 0.75,
			},
		},
		ReadCache:   ReadCache{RAMBytes: 16 * units.MiB, Policy: "wec", Period: 50, Threshold: 2, QuitExponent: 0.5},
		Metadata:    Metadata{CheckpointEvery: 30 * time.Second},
		BlockDevice: BlockDevice{Hold: 2 * time.Minute, BlockSize: 4096},
	}
}
