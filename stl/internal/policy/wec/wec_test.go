package wec

import (
	"slices"
	"testing"

	"stld/conf"
	"stld/internal/extent"
)

// Two slots and one page, over 300 blocks: the quit threshold is 300 √(3/300) = 30.
func start(policy string, period int) *Cache {
	return New(conf.ReadCache{Policy: policy, Period: period, Threshold: 2, QuitExponent: 0.5}, []int32{0, 1}, 1, 300)
}

// read returns the blocks that the reads caused to be written to the SSD.
func read(c *Cache, blocks ...extent.Block) (written []extent.Block) {
	for _, b := range blocks {
		if t, page, slot := c.Read(b); page == None && slot == None {
			c.Loaded(t)
		}
		c.Request()
		for p, ok := c.Pull(); ok; p, ok = c.Pull() {
			c.Pulled(p, true)
			written = append(written, p.Block)
		}
	}
	return written
}

func scan(from, count extent.Block) (blocks []extent.Block) {
	for b := range count {
		blocks = append(blocks, from+b)
	}
	return blocks
}

func expect(t *testing.T, got []extent.Block, want ...extent.Block) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("the SSD was written %v, want %v", got, want)
	}
}

func onSSD(c *Cache, b extent.Block) bool {
	id := c.entries.Find(b)
	return id != None && c.entries.Value(id).slotReady
}

func TestOnlyProvenBlocksArePulledAndOnlyEachPeriod(t *testing.T) {
	c := start("wec", 8)
	expect(t, read(c, 1, 2, 2, 3, 3, 3, 1))
	expect(t, read(c, 3), 3, 1) // the most read, then the most recent
	expect(t, read(start("wec", 1), scan(0, 20)...))
	expect(t, read(start("lru", 1), 1, 2, 3, 1), 1, 2, 3, 1)
}

func TestAnSSDBlockOutlivesAScanUpToTheQuitThreshold(t *testing.T) {
	c, lru := start("wec", 1), start("lru", 1)
	for _, cache := range []*Cache{c, lru} {
		read(cache, 1, 1, 2, 2)
		read(cache, scan(100, 25)...)
	}
	if !onSSD(c, 1) || c.spq.Len() != 2 || onSSD(lru, 1) {
		t.Fatal("WEC must protect the block, and LRU lose it")
	}
	expect(t, read(c, 7, 7, 7)) // better blocks do not push it out
	read(c, 1)
	if read(c, scan(200, 10)...); !onSSD(c, 1) || onSSD(c, 2) {
		t.Fatal("only the block that stayed idle must quit")
	}
}

func TestTheWCQAdapts(t *testing.T) {
	c := start("wec", 1)
	if read(c, scan(0, 4)...); c.limit != 7 {
		t.Fatalf("with no candidates the WCQ has room for %d", c.limit)
	}
	c.settings.Period = 8
	if read(c, 0, 1, 2, 3, 0, 1, 2, 3); c.limit != 6 {
		t.Fatalf("with too many the WCQ has room for %d", c.limit)
	}
}

func TestAWriteEndsAPull(t *testing.T) {
	c := start("wec", 1)
	read(c, 1)
	ticket, _, _ := c.Read(1)
	c.Request()
	p, _ := c.Pull()
	c.Invalidate(0, 1000)
	c.Read(1)
	if c.Pulled(p, true); onSSD(c, 1) || c.Loaded(ticket) != None || len(c.slots) != 2 {
		t.Fatal("old data came back")
	}
}
