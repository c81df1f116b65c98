// Package tuning has the engine's watermarks, weights and step sizes, each with its reason.
package tuning

// Values are those of one volume. Lengths are in blocks of 4 KiB. Only tests change them.
type Values struct {
	// StepBlocks is the most that cleaning reads before it writes: 16 MiB make the two seeks a tenth of the time.
	StepBlocks int32
	// GatherBlocks is the most that a merge reads ahead, in one pass over the disk.
	GatherBlocks int32
	// MaxChanges, if not 0, bounds the changes between two commits below what a record holds.
	MaxChanges int

	// A stream gets a zone of its own for each StreamSlackZones of free space beyond the FullVolumeZones that a full volume has.
	StreamSlackZones, FullVolumeZones int
	// A zone of MarginBlocks, 64 MiB, or more takes long enough to compact that a whole one is kept in hand.
	MarginBlocks int64
	// VictimsPerWrite bounds the compactions that follow a client's last write.
	VictimsPerWrite int64
	// MaxOwedSeconds is the cleaning that a write of 1 MiB pays for at the highest pressure.
	MaxOwedSeconds float64
	// AheadShare of the volume is kept in empty zones for a burst, out of zones of which at most CheapShare is live.
	AheadShare, CheapShare float64

	// The cache under auto is evicted from CacheHigh down to CacheLow, and on an idle disk down to CacheIdle.
	CacheLow, CacheHigh, CacheIdle float64
	// SlotWrites is the staged writes of a policy that places them one by one, each perhaps with a seek.
	SlotWrites int
	// PendingSlots, 8 MiB, are worth a commit to a cache that is nearly full.
	PendingSlots int

	// The map is merged from MapHigh of its limit down to MapLow.
	MapLow, MapHigh float64
	// SeekBytes of the memory limit allow the map one extent that costs a read a seek. That
	// bounds what a scan of the volume costs, however small its extents are in memory.
	SeekBytes int64
	// MinSeeks lets a small volume be as scattered as one of 150 GiB.
	MinSeeks int64

	// The gaps of a stream that one append fills may cost GapSeeks. One within GapDriftBlocks of where the last one leads costs none.
	GapSeeks       int
	GapDriftBlocks int64
}

// Default returns the values for bands of some length.
func Default(bandBlocks int32) *Values {
	return &Values{
		StepBlocks: min(4096, (bandBlocks+1)/2), GatherBlocks: min(4096, 4*bandBlocks),
		StreamSlackZones: 4, FullVolumeZones: 8, MarginBlocks: 16384, VictimsPerWrite: 4, MaxOwedSeconds: 0.3,
		AheadShare: 0.02, CheapShare: 0.75,
		CacheLow: 0.88, CacheHigh: 0.92, CacheIdle: 1.0 / 16, SlotWrites: 128, PendingSlots: 2048,
		MapLow: 0.89, MapHigh: 0.90, SeekBytes: 10, MinSeeks: 150_000,
		GapSeeks: 4, GapDriftBlocks: 64,
	}
}
