// Package placer finds the streams among a volume's writes, and decides which
// open zone, or the cache, a run of blocks goes to. Data that will die together
// should share a zone. It does no I/O.
package placer

import (
	"stld/internal/extent"
)

// Target names one of the places at which data is appended.
type Target int

// The targets.
const (
	// Small is the cache.
	Small Target = iota
	// Bulk takes the writes that are neither small nor part of a long stream.
	Bulk
	// Moved takes what cleaning moves.
	Moved
	// Older and Oldest take what compaction moves of data that is less and less likely to die.
	Older
	Oldest
	// Merged takes a full band, which gets a zone to itself.
	Merged
	// FirstStream is the first of MaxStreamZones, each of which takes one long stream at a time.
	FirstStream

	MaxStreamZones = 8
	// Targets is their number.
	Targets = FirstStream + MaxStreamZones
)

const maxStreams = 32

// limits are lengths in blocks. They are as given for zones of 256 MiB, and some are less for small zones.
type limits struct {
	small int32 // 256 KiB: a shorter run goes to the cache
	gap   int64 // 1 MiB: what a stream may skip, or come back by
	long  int64 // 8 MiB: a stream of this length passes the cache by
	dense int64 // 32 MiB: its gaps are filled
	own   int64 // a zone, without a gap: it gets a target
	pause int64 // four zones of other writes, after which it may lose that target
}

// stream is a run of writes that have followed each other, give or take a gap or a reordering.
type stream struct {
	first, next extent.Block
	blocks      int64
	// unbroken is its blocks since the last gap, which are likely to be one file.
	unbroken int64
	// covered and skipped are its recent blocks and gaps.
	covered, skipped int64
	seen             int64  // the clock
	target           Target // or Bulk
}

// Placer follows up to 32 streams.
type Placer struct {
	limits  limits
	streams [maxStreams]stream
	used    [MaxStreamZones]int64 // the clock at each target's last run
	clock   int64                 // blocks placed
}

// New returns a placer for bands of some length.
func New(bandBlocks int32) *Placer {
	band := int64(bandBlocks)
	return &Placer{limits: limits{
		small: min(64, bandBlocks/16+1), gap: min(256, band/8), long: min(2048, band/2), dense: min(8192, band),
		own: band, pause: 4 * band,
	}}
}

// Decision is where a run goes.
type Decision struct {
	Target Target
	// Long says that the run is part of a long stream.
	Long bool
	// Gap is the blocks before the run that its stream has skipped, if they should be copied along.
	Gap int32
}

// Place decides for the next run. Only the first streamZones of the streams' targets may be used.
func (p *Placer) Place(run extent.Extent, streamZones int) Decision {
	p.clock += int64(run.Count)
	s := p.find(run)
	if s == nil {
		return Decision{Target: Small}
	}
	gap := int64(max(0, run.Start-s.next))
	s.first, s.next, s.seen = min(s.first, run.Start), max(s.next, run.End()), p.clock
	if gap > 0 {
		s.unbroken = 0
	}
	s.blocks, s.unbroken = s.blocks+int64(run.Count), s.unbroken+int64(run.Count)
	s.covered, s.skipped = s.covered+int64(run.Count), s.skipped+gap
	if s.covered > p.limits.dense {
		s.covered, s.skipped = s.covered/2, s.skipped/2
	}
	d := Decision{Target: Bulk, Long: s.blocks >= p.limits.long}
	if s.blocks < p.limits.dense {
		if run.Count < p.limits.small && gap > 0 {
			d.Target = Small
		}
		return d
	}
	if s.unbroken >= p.limits.own || s.target != Bulk {
		d.Target = p.targetOf(s, streamZones)
	}
	// Copying a gap now costs one read and one write of it. Left alone it costs a seek in every later read.
	if 2*s.skipped <= s.covered {
		d.Gap = int32(gap)
	}
	return d
}

// find returns the stream that a run continues or starts, or nil.
func (p *Placer) find(run extent.Extent) *stream {
	oldest := &p.streams[0]
	for i := range p.streams {
		s := &p.streams[i]
		if reach := extent.Block(min(p.limits.gap, s.blocks)); s.blocks > 0 && run.Start <= s.next+reach && run.End() >= s.next-reach {
			return s
		}
		if s.seen < oldest.seen {
			oldest = s
		}
	}
	if run.Count < p.limits.small {
		return nil
	}
	*oldest = stream{first: run.Start, next: run.Start, target: Bulk}
	return oldest
}

// targetOf gives a stream the first target that no other is using, if it has none.
func (p *Placer) targetOf(s *stream, streamZones int) Target {
	if s.target >= FirstStream+Target(streamZones) {
		s.target = Bulk
	}
	for i := 0; i < streamZones && s.target == Bulk; i++ {
		if p.used[i] == 0 || p.Idle(FirstStream+Target(i)) {
			p.disown(FirstStream + Target(i))
			s.target = FirstStream + Target(i)
		}
	}
	if s.target != Bulk {
		p.used[s.target-FirstStream] = p.clock
	}
	return s.target
}

func (p *Placer) disown(target Target) {
	for i := range p.streams {
		if p.streams[i].target == target {
			p.streams[i].target = Bulk
		}
	}
}

// Idle reports whether the stream of a target has paused for long, and has probably ended.
func (p *Placer) Idle(target Target) bool { return p.clock-p.used[target-FirstStream] > p.limits.pause }

// Continues returns the target of the long stream that ends just at a block, if there is one.
func (p *Placer) Continues(b extent.Block) (Target, bool) {
	for i := range p.streams {
		if s := &p.streams[i]; s.next == b && s.blocks >= p.limits.long {
			return s.target, true
		}
	}
	return Bulk, false
}

// LongBlocks is the length from which a stream is long.
func (p *Placer) LongBlocks() int { return int(p.limits.long) }
