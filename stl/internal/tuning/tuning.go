// Package tuning has the engine's watermarks, weights and step sizes, each with its reason.
package tuning

import "time"

// Values are those of one volume. Lengths are in blocks of 4 KiB. Only tests change them.
type Values struct {
	// StepBlocks is the most that cleaning reads before it writes: 32 MiB make the two seeks a twelfth of the time.
	StepBlocks int32
	// StepSeconds bounds a call of Volume.Step.
	StepSeconds float64
	// PieceBlocks, 1 MiB, is the most that it reads or writes at once, and so what a client may have to wait for.
	PieceBlocks int32
	// ScrubBlocks is what a scrub verifies between two looks at the map.
	ScrubBlocks int32
	// ScanExtents is how much of the map a pass looks at while writes wait: about a quarter of a millisecond.
	ScanExtents int64
	// GatherBlocks is the most that a merge reads ahead, in one pass over the disk.
	GatherBlocks int32
	// MaxChanges, if not 0, bounds the changes between two commits below what a record holds.
	MaxChanges int

	// A stream gets a zone of its own for each StreamSlackZones of free space beyond the FullVolumeZones that a full volume has.
	StreamSlackZones, FullVolumeZones int
	// With AgedSlackZones of free space, survivors whose risk of dying is under OlderRisk or OldestRisk get zones of their own.
	AgedSlackZones        int64
	OlderRisk, OldestRisk float64
	// A zone of MarginBlocks, 64 MiB, or more takes long enough to compact that a whole one is kept in hand.
	MarginBlocks int64
	// VictimsPerWrite bounds the compactions that follow a client's last write.
	VictimsPerWrite int64
	// MaxOwedSeconds is the cleaning that a write of 1 MiB pays for at the highest pressure. Where its space costs more, it pays up to CostlyFactor times that.
	MaxOwedSeconds, CostlyFactor float64
	// AheadShare of the volume is kept in empty zones for a burst, out of zones of which at most CheapShare is live.
	AheadShare, CheapShare float64
	// Larger bursts get BurstFactor times their size, up to MaxAheadShare, out of zones of which at most BurstLiveShare is live.
	BurstFactor, MaxAheadShare, BurstLiveShare float64
	// A write of under SmallBlocks pays only once such writes owe SmallDebtSeconds more than all cleaning has done since.
	SmallBlocks      int
	SmallDebtSeconds float64
	// While clients flush, EarlyBlocks of staged writes are placed in the next gap, so that the flush need not.
	EarlyBlocks int
	// The ends of blocks that open zones hold back are sent ahead of it too, at most EarlyPads times: each cuts an extent.
	EarlyPads int32

	// The cache under auto is evicted from CacheHigh down to CacheLow, and on an idle disk down to CacheIdle.
	CacheLow, CacheHigh, CacheIdle float64
	// Large writes may fill it up to CacheBurstShare when the empty zones run out.
	CacheBurstShare float64
	// Small writes go along to a zone if their batch has RideShare times as many blocks for that.
	RideShare int64
	// SlotWrites is the staged writes of a policy that places them one by one, each perhaps with a seek.
	SlotWrites int
	// PendingSlots, 8 MiB, are worth a commit to a cache that is nearly full.
	PendingSlots int

	// The map is merged from MapHigh of its limit down to MapLow.
	MapLow, MapHigh float64
	// Beyond MinSeeks, the map may have one extent that costs a read a seek for each SeekDataBlocks of data, 256 KiB. That holds
	// a scan to about five times a disk's. A volume that is nearly empty may have one for each SeekVolumeBlocks of its size.
	MinSeeks, SeekDataBlocks, SeekVolumeBlocks int64
	// A MiB whose seeks take over SpotSeconds is merged by itself, with up to SpotShare of the time of all cleaning.
	SpotSeconds, SpotShare float64

	// The gaps of a stream that one append fills may cost GapSeeks. One within GapDriftBlocks of where the last one leads costs none.
	GapSeeks       int
	GapDriftBlocks int64
}

// Schedule is who gets the disk.
type Schedule struct {
	// A load is light if LightShare of the last LoadMemory was in pauses of UsefulGap or more.
	LightShare            float64
	LoadMemory, UsefulGap time.Duration
	// A pause is taken for a gap after LightGrace, in which a client's next request may follow. Under other loads it takes BusyGrace.
	LightGrace, BusyGrace time.Duration
	// Cleaning that is due, and a scrub, take a Slice when they have waited so long for a gap.
	DuePatience, ScrubPatience, Slice time.Duration
	// While writers wait for cleaning, it has the disk for ShutTime and readers then for up to OpenTime. Beside a Crowd of
	// readers, whose queue takes longer to empty, it gets ShutShare times their time, up to MaxShutTime.
	ShutTime, OpenTime, MaxShutTime time.Duration
	Crowd                           int
	ShutShare                       float64
	// FlushMemory is how long after a flush the next one is expected.
	FlushMemory time.Duration
	// FreedBlocksPerSecond, 40 MB/s, is what cleaning frees on a volume that is 80% full. Faster writes are a burst.
	FreedBlocksPerSecond float64
	// BurstFade is how much of the largest burst is forgotten for each block that is written.
	BurstFade float64
}

// Default returns the values for bands of some length.
func Default(bandBlocks int32) *Values {
	step := min(8192, bandBlocks)
	if bandBlocks < 4096 {
		step = (bandBlocks + 1) / 2
	}
	return &Values{
		StepBlocks: step, StepSeconds: 0.1, GatherBlocks: min(4096, 4*bandBlocks),
		PieceBlocks: min(256, (bandBlocks+3)/4), ScrubBlocks: min(1024, (bandBlocks+1)/2), ScanExtents: 8192,
		StreamSlackZones: 4, FullVolumeZones: 8, MarginBlocks: 16384, VictimsPerWrite: 4, MaxOwedSeconds: 0.3, CostlyFactor: 3,
		AgedSlackZones: 48, OlderRisk: 0.8, OldestRisk: 0.4,
		AheadShare: 0.02, CheapShare: 0.75, BurstFactor: 1.25, MaxAheadShare: 0.1, BurstLiveShare: 0.875,
		SmallBlocks: 64, SmallDebtSeconds: 0.1, EarlyBlocks: 128, EarlyPads: 4,
		CacheLow: 0.88, CacheHigh: 0.92, CacheIdle: 1.0 / 16, CacheBurstShare: 0.75, RideShare: 64, SlotWrites: 128, PendingSlots: 2048,
		MapLow: 0.89, MapHigh: 0.90, SeekDataBlocks: 64, SeekVolumeBlocks: 320, MinSeeks: 150_000, SpotSeconds: 0.45, SpotShare: 0.02,
		GapSeeks: 4, GapDriftBlocks: 64,
	}
}

// DefaultSchedule returns the values of every volume.
func DefaultSchedule() *Schedule {
	return &Schedule{
		LightShare: 0.25, LoadMemory: time.Second, UsefulGap: 10 * time.Millisecond, LightGrace: 2 * time.Millisecond, BusyGrace: 50 * time.Millisecond,
		DuePatience: 100 * time.Millisecond, ScrubPatience: time.Second, Slice: 50 * time.Millisecond,
		ShutTime: 120 * time.Millisecond, OpenTime: 50 * time.Millisecond, MaxShutTime: 500 * time.Millisecond, Crowd: 4, ShutShare: 2,
		FlushMemory: 30 * time.Second, FreedBlocksPerSecond: 10_000, BurstFade: 0.05,
	}
}
