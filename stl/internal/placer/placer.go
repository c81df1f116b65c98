// Package placer finds the streams among a volume's writes, and decides which
// open zone, or the cache, a run of blocks goes to. Data that will die together
// should share a zone. It does no I/O.
package placer

import (
	"stld/internal/extent"
)

// Head names one of the places at which data is appended.
type Head int

// The heads.
const (
	// Small is the cache.
	Small Head = iota
	// Bulk takes the writes that are neither small nor part of a long stream.
	Bulk
	// Moved takes what cleaning moves.
	Moved
	// Merged takes a full band, which gets a zone to itself.
	Merged
	// FirstStream is the first of MaxStreamHeads, each of which takes one long stream at a time.
	FirstStream

	MaxStreamHeads = 8
	// Heads is their number.
	Heads = FirstStream + MaxStreamHeads
)

const maxStreams = 32

// limits are lengths in blocks. They are as given for zones of 256 MiB, and some are less for small zones.
type limits struct {
	small int32 // 256 KiB: a shorter run goes to the cache
	gap   int64 // 1 MiB: what a stream may skip, or come back by
	long  int64 // 8 MiB: a stream of this length passes the cache by
	dense int64 // 32 MiB: its gaps are filled
	own   int64 // a zone, without a gap: it gets a head
	pause int64 // four zones of other writes, after which it may lose that head
}

// stream is a run of writes that have followed each other, give or take a gap or a reordering.
type stream struct {
	first, next extent.Block
	blocks      int64
	// unbroken is its blocks since the last gap, which are likely to be one file.
	unbroken int64
	// covered and skipped are its recent blocks and gaps.
	covered, skipped int64
	seen             int64 // the clock
	head             Head  // or Bulk
}

// Placer follows up to 32 streams.
type Placer struct {
	limits  limits
	streams [maxStreams]stream
	used    [MaxStreamHeads]int64 // the clock at each head's last run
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
	Head Head
	// Long says that the run is part of a long stream.
	Long bool
	// Gap is the blocks before the run that its stream has skipped, if they should be copied along.
	Gap int32
}

// Place decides for the next run. Only the first streamHeads of the streams' heads may be used.
func (p *Placer) Place(run extent.Extent, streamHeads int) Decision {
	p.clock += int64(run.Count)
	s := p.find(run)
	if s == nil {
		return Decision{Head: Small}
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
	d := Decision{Head: Bulk, Long: s.blocks >= p.limits.long}
	if s.blocks < p.limits.dense {
		if run.Count < p.limits.small && gap > 0 {
			d.Head = Small
		}
		return d
	}
	if s.unbroken >= p.limits.own || s.head != Bulk {
		d.Head = p.headOf(s, streamHeads)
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
	*oldest = stream{first: run.Start, next: run.Start, head: Bulk}
	return oldest
}

// headOf gives a stream the first head that no other is using, if it has none.
func (p *Placer) headOf(s *stream, streamHeads int) Head {
	if s.head >= FirstStream+Head(streamHeads) {
		s.head = Bulk
	}
	for i := 0; i < streamHeads && s.head == Bulk; i++ {
		if p.used[i] == 0 || p.Idle(FirstStream+Head(i)) {
			p.disown(FirstStream + Head(i))
			s.head = FirstStream + Head(i)
		}
	}
	if s.head != Bulk {
		p.used[s.head-FirstStream] = p.clock
	}
	return s.head
}

func (p *Placer) disown(head Head) {
	for i := range p.streams {
		if p.streams[i].head == head {
			p.streams[i].head = Bulk
		}
	}
}

// Idle reports whether the stream of a head has paused for long, and has probably ended.
func (p *Placer) Idle(head Head) bool { return p.clock-p.used[head-FirstStream] > p.limits.pause }

// Continues returns the head of the long stream that ends just at a block, if there is one.
func (p *Placer) Continues(b extent.Block) (Head, bool) {
	for i := range p.streams {
		if s := &p.streams[i]; s.next == b && s.blocks >= p.limits.long {
			return s.head, true
		}
	}
	return Bulk, false
}

// LongBlocks is the length from which a stream is long.
func (p *Placer) LongBlocks() int { return int(p.limits.long) }
