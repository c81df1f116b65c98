// Package wec is Write-Efficient Caching (Chai, Du, Qin and Bader), a read cache
// in RAM and on an SSD that pulls proven blocks onto the SSD and keeps them
// there long; and its baseline, LRU. Like a policy, it does no I/O.
//
// Each block is counted, and written to the SSD, by itself. But the paper's lists would take
// too much memory, so both the WCQ and the SSD are tables of lines with the time of their last read.
package wec

import (
	"cmp"
	"math"
	"slices"

	"stld/conf"
	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/stl/internal/lru"
)

// None stands for a place or a page that a block does not have.
const None = lru.None

const candidateBytes = 16

// candidate is blocks of a line that were read often enough, and were not on the SSD.
type candidate struct {
	line   int64
	reads  uint32
	blocks Mask
}

// Cache decides what the two tiers hold. The caller serializes its methods.
type Cache struct {
	settings conf.ReadCache
	line     extent.Block
	capacity int64 // of both tiers, in blocks
	quit     int64

	ram ram
	wcq wcq
	ssd ssd

	requests int // in this period
	// found is a ring of this period's candidates, of which there were so many. Due has the last period's, the best last.
	found, due []candidate
	foundCount int
	refused    bool // a candidate got no place in this period
	pulling    Line // its blocks are those that no write has touched since
}

// New returns an empty cache. It leaves out the places for which usable is false.
func New(settings conf.ReadCache, plan Plan, volumeBlocks int64, usable func(place int) bool) *Cache {
	capacity := int64(plan.Lines*plan.LineBlocks + plan.Pages)
	c := &Cache{
		settings: settings, line: extent.Block(plan.LineBlocks), capacity: capacity,
		quit:  int64(float64(volumeBlocks) * math.Pow(float64(capacity)/float64(volumeBlocks), settings.QuitExponent)),
		ram:   ram{pages: lru.NewTable[page](plan.Pages), recency: lru.NewList(plan.Pages)},
		found: make([]candidate, plan.candidates), due: make([]candidate, 0, plan.candidates),
	}
	if c.pushes() {
		c.settings.Threshold, c.settings.Period, c.quit = 1, 1, 0
	}
	c.wcq = wcq{clock: newClock(maxWCQ * capacity), sets: make([][wcqWays]record, plan.records/wcqWays), countBits: countsBits / plan.LineBlocks, limit: capacity}
	c.ssd = ssd{
		clock: newClock(max(c.quit, maxWCQ*capacity)), places: make([]place, plan.Lines), barred: bitmap.New(plan.Lines),
		sets: int64(max(1, (plan.Lines+ssdWays-1)/ssdWays)),
	}
	for i := range plan.Lines {
		if !usable(i) {
			c.ssd.barred.Add(i)
		}
	}
	return c
}

// pushes is true of the baseline, which puts every block that is read on the SSD.
func (c *Cache) pushes() bool { return c.settings.Policy == "lru" }

// quitAge is the idle time at which a line leaves the SSD. None does while it is in the WCQ.
func (c *Cache) quitAge() int64 { return max(c.quit+1, c.wcq.limit) }

// held returns the place of a line that has not quit, or None.
func (c *Cache) held(line int64) int {
	i := c.ssd.find(line)
	if i != None && !c.pushes() && c.ssd.age(c.ssd.places[i].stamp) >= c.quitAge() {
		c.ssd.places[i] = place{}
		return None
	}
	return i
}

// Line is some blocks of a line, and their place on the SSD.
type Line struct {
	Start  extent.Block
	Place  int
	Blocks Mask
	// Sum is the sum of the blocks' checksums.
	Sum uint32
}

func (c *Cache) lineAt(line int64, i int) Line {
	return Line{extent.Block(line) * c.line, i, c.ssd.places[i].blocks, c.ssd.places[i].sum}
}

// Source is where a read finds a block: in a page, or else in a line that has blocks, or else on the disk.
type Source struct {
	Page int
	// Line may be given to another before it is read. Its checksum tells.
	Line Line
	// Ticket is for Loaded, after a read of the disk.
	Ticket Ticket
}

// Read notes the read of a block.
func (c *Cache) Read(b extent.Block) (s Source) {
	line, block := int64(b/c.line), int(b%c.line)
	i, reads := c.held(line), c.wcq.read(line, block)
	if reads == 1 {
		c.ssd.advance()
	}
	if i != None && c.ssd.places[i].blocks&(1<<block) != 0 {
		c.ssd.places[i].stamp, s.Line = c.ssd.now, c.lineAt(line, i)
	} else if int(reads) >= c.settings.Threshold {
		c.propose(candidate{line, reads, 1 << block})
	}
	s.Page = c.ram.find(b)
	if s.Page != None {
		c.ram.recency.Touch(s.Page)
	} else if s.Line.Blocks == 0 {
		s.Ticket = c.ram.reserve(b)
	}
	return s
}

func (c *Cache) propose(next candidate) {
	if c.foundCount > 0 {
		if last := &c.found[(c.foundCount-1)%len(c.found)]; last.line == next.line {
			last.reads, last.blocks = max(last.reads, next.reads), last.blocks|next.blocks
			return
		}
	}
	c.found[c.foundCount%len(c.found)] = next
	c.foundCount++
}

// Loaded returns the page for a block that was read from the disk, which the caller fills at once; or None.
func (c *Cache) Loaded(t Ticket) (page int) { return c.ram.fill(t) }

// Page returns the page that has a block, or None. It counts as no read.
func (c *Cache) Page(b extent.Block) int { return c.ram.find(b) }

// Damaged drops a line that could not be read or had a wrong checksum, unless it has changed since.
func (c *Cache) Damaged(l Line) {
	if line := int64(l.Start / c.line); c.ssd.find(line) == l.Place && c.lineAt(line, l.Place) == l {
		c.ssd.places[l.Place] = place{}
	}
}

// Request counts a client's read, and reports whether Pull may have work.
func (c *Cache) Request() bool {
	c.requests++
	if c.requests >= c.settings.Period {
		c.endPeriod()
	}
	return len(c.due) > 0
}

// endPeriod lines up the candidates, the most read first and of equals the most recent. It shortens
// the WCQ if the last period had more of them than the SSD had room for, and else lengthens it.
func (c *Cache) endPeriod() {
	if c.foundCount > 0 {
		c.due = c.due[:0]
	}
	for i := max(0, c.foundCount-len(c.found)); i < c.foundCount; i++ {
		c.due = append(c.due, c.found[i%len(c.found)])
	}
	slices.SortStableFunc(c.due, func(a, b candidate) int { return cmp.Compare(a.reads, b.reads) })
	step := c.capacity/100 + 1
	if c.refused || c.pushes() {
		step = -step
	}
	c.wcq.limit = min(max(c.wcq.limit+step, c.capacity), maxWCQ*c.capacity)
	c.requests, c.foundCount, c.refused = 0, 0, false
}

// Pull returns blocks to copy to the SSD. The caller does so, and calls Pulled before the next Pull.
func (c *Cache) Pull() (Line, bool) {
	for len(c.due) > 0 {
		best := c.due[len(c.due)-1]
		c.due = c.due[:len(c.due)-1]
		i, blocks := c.held(best.line), c.proven(best)
		if i != None {
			blocks &^= c.ssd.places[i].blocks
		}
		if blocks == 0 {
			continue
		}
		if i == None {
			i = c.ssd.take(best.line, c.evictableAge())
		}
		if i != None {
			c.pulling = Line{Start: extent.Block(best.line) * c.line, Place: i, Blocks: blocks}
			return c.pulling, true
		}
		c.refused = true
	}
	return Line{}, false
}

// evictableAge is 0 under the baseline. Under WEC no block pushes another out.
func (c *Cache) evictableAge() int64 {
	if c.pushes() {
		return 0
	}
	return c.quitAge()
}

// proven leaves out a candidate's blocks that were written since, or have left the WCQ.
func (c *Cache) proven(of candidate) (blocks Mask) {
	for block := range of.blocks.All() {
		if int(c.wcq.reads(of.line, block)) >= c.settings.Threshold {
			blocks |= 1 << block
		}
	}
	return blocks
}

// Pulled ends a pull that succeeded, with the sum of its blocks' checksums. It is void if one of them was written meanwhile.
func (c *Cache) Pulled(l Line) {
	if l.Blocks != c.pulling.Blocks {
		return
	}
	p := &c.ssd.places[l.Place]
	_, _, p.tag = c.ssd.locate(int64(l.Start / c.line))
	p.blocks, p.sum, p.stamp = p.blocks|l.Blocks, p.sum+l.Sum, c.ssd.now
	if c.pushes() {
		return
	}
	for block := range l.Blocks.All() {
		b := l.Start + extent.Block(block)
		c.ram.forget(b, b+1)
	}
}

// Invalidate forgets a range of blocks. A line leaves the SSD with any block that it has, as they share a checksum.
func (c *Cache) Invalidate(from, to extent.Block) {
	within := func(line int64) Mask {
		start := extent.Block(line) * c.line
		return Mask(1<<min(max(to-start, 0), c.line) - 1<<min(max(from-start, 0), c.line))
	}
	drop := func(line int64, i int) {
		if i != None && c.ssd.places[i].blocks&within(line) != 0 {
			c.ssd.places[i] = place{}
		}
	}
	c.ram.forget(from, to)
	c.pulling.Blocks &^= within(int64(c.pulling.Start / c.line))
	first, last := int64(from/c.line), int64((to-1)/c.line)
	if last-first > int64(len(c.wcq.sets))*wcqWays { // a long trim: the WCQ cannot be searched by line, and its counts do no harm
		for line, i := range c.ssd.all {
			drop(line, i)
		}
		return
	}
	for line := first; line <= last; line++ {
		c.wcq.forget(line, within(line))
		drop(line, c.ssd.find(line))
	}
}
