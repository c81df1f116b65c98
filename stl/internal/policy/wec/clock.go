package wec

// spanTicks is the number of ticks in the longest age that a table must tell. A stamp comes round after 64 of those.
const spanTicks = 1024

// clock stands in for a position in the paper's LRU stack. Its time is the number of blocks that have entered the WCQ.
type clock struct {
	tick, rest int64 // blocks
	now        uint16
}

func newClock(spanBlocks int64) clock { return clock{tick: spanBlocks/spanTicks + 1} }

func (c *clock) advance() {
	c.rest++
	if c.rest == c.tick {
		c.now, c.rest = c.now+1, 0
	}
}

// age is in blocks.
func (c *clock) age(stamp uint16) int64 { return int64(c.now-stamp) * c.tick }
