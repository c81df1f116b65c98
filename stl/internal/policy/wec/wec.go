// Package wec is Write-Efficient Caching (Chai, Du, Qin and Bader), a read cache
// in RAM and on an SSD that pulls proven blocks onto the SSD and keeps them
// there long; and its baseline, LRU. Like a policy, it does no I/O.
package wec

import (
	"math"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/lru"
)

const (
	// None stands for a slot or a page that a block does not have.
	None = -1
	// levels tells candidates apart by their reads beyond the threshold.
	levels = 4
	// EntryBytes is the memory of one entry.
	EntryBytes = lru.EntryBytes + 16 + 8*levels
	// MaxEntriesPerBlock bounds the WCQ, in units of the blocks that the cache holds.
	MaxEntriesPerBlock = 4
)

// Ticket names one life of a block in the cache. A write ends that life.
type Ticket struct {
	id   int
	life uint32
}

type entry struct {
	life       uint32
	reads      int32
	slot, page int32
	// A slot is given before its data arrives.
	slotReady, pageReady bool
	left                 int64 // the count of WCQ evictions, less the block's idle time, when it entered the SPQ
}

// Cache decides what the two tiers hold. The caller serializes its methods.
type Cache struct {
	settings conf.ReadCache
	entries  *lru.Table[entry]
	lives    uint32

	wcq        *lru.List // recently read blocks, wherever they are
	spq        *lru.List // SSD blocks that fell out of the WCQ
	ram        *lru.List
	candidates [levels]*lru.List
	slots      []int32 // free ones
	pages      []int32
	capacity   int // of both tiers
	limit      int // of the WCQ
	evictions  int64
	quit       int64
	requests   int
	due        bool
}

// New returns an empty cache. It may use the given slots of the SSD, and pages of RAM from 0 up.
func New(settings conf.ReadCache, slots []int32, pages int, volumeBlocks int64) *Cache {
	capacity := len(slots) + pages
	n := MaxEntriesPerBlock*capacity + 1
	c := &Cache{
		settings: settings, entries: lru.NewTable[entry](n), wcq: lru.NewList(n), spq: lru.NewList(n), ram: lru.NewList(n),
		slots: slots, capacity: capacity, limit: capacity,
		quit: int64(float64(volumeBlocks) * math.Pow(float64(capacity)/float64(volumeBlocks), settings.QuitExponent)),
	}
	if c.pushes() {
		c.limit = len(slots)
	}
	for level := range c.candidates {
		c.candidates[level] = lru.NewList(n)
	}
	for page := range pages {
		c.pages = append(c.pages, int32(page))
	}
	return c
}

// pushes is true of the baseline, which puts every block that is read on the SSD.
func (c *Cache) pushes() bool { return c.settings.Policy == "lru" }

// Request counts a client's read, and reports whether Pull has work.
func (c *Cache) Request() bool {
	if c.requests++; c.requests >= c.settings.Period && !c.pushes() {
		c.requests, c.due = 0, true
		c.update()
	}
	return c.Due()
}

// Due reports whether Pull has work.
func (c *Cache) Due() bool { return (c.due || c.pushes()) && len(c.slots) > 0 && c.best() != lru.None }

// Read notes the read of a block, and returns the page or else the slot that has it.
func (c *Cache) Read(b extent.Block) (t Ticket, page, slot int) {
	id := c.entries.Find(b)
	if id == lru.None {
		c.lives++
		id = c.entries.Add(b)
		*c.entries.Value(id) = entry{life: c.lives, slot: None, page: None}
	}
	e := c.entries.Value(id)
	t, page, slot = Ticket{id, e.life}, None, None
	if e.pageReady {
		page = int(e.page)
		c.ram.Touch(id)
	} else if e.slotReady {
		slot = int(e.slot)
	}
	c.spq.Remove(id)
	c.wcq.Touch(id)
	if e.slot == None {
		c.unlist(id)
		e.reads = min(e.reads+1, 1<<30)
		if level := c.level(e); level >= 0 {
			c.candidates[level].Touch(id)
		}
	}
	for c.wcq.Len() > c.limit {
		c.evict()
	}
	return t, page, slot
}

func (c *Cache) level(e *entry) int {
	if c.pushes() {
		return 0
	}
	return min(int(e.reads)-c.settings.Threshold, levels-1)
}

func (c *Cache) unlist(id int) {
	if level := c.level(c.entries.Value(id)); level >= 0 {
		c.candidates[level].Remove(id)
	}
}

// Valid reports that no write has touched the block since the ticket was given, and that it has kept its slot.
func (c *Cache) Valid(t Ticket) bool { return c.entries.Value(t.id).life == t.life }

// Loaded gives a block that was read from the disk a page, which the caller fills at once; or None.
func (c *Cache) Loaded(t Ticket) (page int) {
	e := c.entries.Value(t.id)
	if !c.Valid(t) || e.pageReady || len(c.pages)+c.ram.Len() == 0 {
		return None
	}
	if len(c.pages) == 0 {
		c.dropPage(c.ram.Oldest())
	}
	e.page, e.pageReady, c.pages = c.pages[len(c.pages)-1], true, c.pages[:len(c.pages)-1]
	c.ram.Touch(t.id)
	return int(e.page)
}

func (c *Cache) dropPage(id int) {
	if e := c.entries.Value(id); e.pageReady {
		c.pages, e.page, e.pageReady = append(c.pages, e.page), None, false
		c.ram.Remove(id)
	}
}

// evict shortens the WCQ by one. An SSD block goes on to the SPQ.
func (c *Cache) evict() {
	id := c.wcq.Oldest()
	c.evictions++
	if e := c.entries.Value(id); e.slot != None && !c.pushes() {
		e.left = c.evictions - int64(c.wcq.Len())
		c.wcq.Remove(id)
		c.spq.Touch(id)
		return
	}
	c.drop(id)
}

func (c *Cache) drop(id int) {
	if slot := c.entries.Value(id).slot; slot != None {
		c.slots = append(c.slots, slot)
	}
	c.dropPage(id)
	c.unlist(id)
	c.wcq.Remove(id)
	c.spq.Remove(id)
	c.entries.Delete(id)
}

// update lets idle blocks leave, and fits the WCQ's length to the need for candidates.
func (c *Cache) update() {
	for id := c.spq.Oldest(); id != lru.None && c.evictions-c.entries.Value(id).left > c.quit; id = c.spq.Oldest() {
		c.drop(id)
	}
	if len(c.slots) == 0 {
		return
	}
	candidates := 0
	for _, list := range c.candidates {
		candidates += list.Len()
	}
	if step := c.capacity/100 + 1; candidates > len(c.slots) {
		c.limit = max(c.limit-step, c.capacity)
	} else {
		c.limit = min(c.limit+step, (MaxEntriesPerBlock-1)*c.capacity)
	}
}

// best is the most read candidate, and of equals the most recent.
func (c *Cache) best() int {
	for level := levels - 1; level >= 0; level-- {
		if id := c.candidates[level].Newest(); id != lru.None {
			return id
		}
	}
	return lru.None
}

// Pull is a block to copy to a slot, from its page if it has one.
type Pull struct {
	Ticket
	Block      extent.Block
	Page, Slot int
}

// Pull gives the best candidate a free slot. The caller copies it and calls Pulled before the next Pull.
func (c *Cache) Pull() (Pull, bool) {
	if !c.Due() {
		c.due = false
		return Pull{}, false
	}
	id := c.best()
	e := c.entries.Value(id)
	c.unlist(id)
	e.slot, c.slots = c.slots[len(c.slots)-1], c.slots[:len(c.slots)-1]
	return Pull{Ticket{id, e.life}, c.entries.Block(id), int(e.page), int(e.slot)}, true
}

// Pulled ends a pull. If the block was written meanwhile, the slot is already free again.
func (c *Cache) Pulled(p Pull, copied bool) {
	switch {
	case !c.Valid(p.Ticket):
	case !copied:
		c.drop(p.id)
	default:
		if c.entries.Value(p.id).slotReady = true; !c.pushes() {
			c.dropPage(p.id)
		}
	}
}

// Invalidate forgets a range of blocks.
func (c *Cache) Invalidate(from, to extent.Block) {
	if int64(to-from) <= int64(c.entries.Len()) {
		for b := from; b < to; b++ {
			if id := c.entries.Find(b); id != lru.None {
				c.drop(id)
			}
		}
		return
	}
	for _, list := range [...]*lru.List{c.wcq, c.spq} {
		for id := list.Oldest(); id != lru.None; {
			next := list.Newer(id)
			if b := c.entries.Block(id); from <= b && b < to {
				c.drop(id)
			}
			id = next
		}
	}
}
