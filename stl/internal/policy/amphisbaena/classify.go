package amphisbaena

import (
	"stld/internal/extent"
	"stld/stl/internal/lru"
)

type role uint8

const (
	shadow role = iota // was written cold, to the LFB
	ghost              // was evicted from the HFB
	lup                // in the HFB, with a long or unknown update period
	sup                // in the HFB, with a short update period
)

func (r role) resident() bool { return r >= lup }

type block struct {
	slot extent.Place
	role role
}

// classifier is the two phases: a request's size, then each block's update period.
type classifier struct {
	sizes []int32 // of the last requests
	seen  int
	sum   int64
	hot   bool // the current request

	blocks     *lru.Table[block]
	stack      *lru.List // the paper's resident list: every role, and a SUP block oldest
	filter     *lru.List // the LUP blocks
	history    *lru.List // ghosts and shadows, so that their number has a bound
	residents  int
	sups       int
	maxSUP     int
	maxHistory int
	ghostHits  int
}

func newClassifier(window, hfbBlocks int) classifier {
	n := 2*hfbBlocks + 1
	return classifier{
		sizes: make([]int32, window), blocks: lru.NewTable[block](n),
		stack: lru.NewList(n), filter: lru.NewList(n), history: lru.NewList(n), maxHistory: hfbBlocks,
	}
}

// label calls a request hot if it is smaller than the mean, or as small as one can be.
func (c *classifier) label(blocks int32) {
	oldest := &c.sizes[c.seen%len(c.sizes)]
	c.sum += int64(blocks - *oldest)
	*oldest = blocks
	c.seen++
	c.hot = blocks == 1 || int64(blocks)*int64(min(c.seen, len(c.sizes))) < c.sum
}

func (c *classifier) limitSUP(blocks int) {
	c.maxSUP = blocks
	c.prune()
}

func (c *classifier) add(b extent.Block) int {
	for c.history.Len() >= c.maxHistory {
		c.forget(c.history.Oldest())
	}
	return c.blocks.Add(b)
}

func (c *classifier) forget(id int) {
	c.stack.Remove(id)
	c.history.Remove(id)
	c.blocks.Delete(id)
}

func (c *classifier) shadow(b extent.Block) {
	id := c.add(b)
	c.stack.Touch(id)
	c.history.Touch(id)
}

// admit gives a role to a block that enters the HFB.
func (c *classifier) admit(b extent.Block, slot extent.Place) {
	id := c.blocks.Find(b)
	if id == lru.None {
		id = c.add(b)
	}
	k := c.blocks.Value(id)
	wasGhost := k.role == ghost
	*k = block{slot, lup}
	c.residents++
	c.history.Remove(id)
	if wasGhost {
		c.ghostHits++
	}
	if wasGhost || c.sups < c.maxSUP {
		c.stack.Touch(id)
		c.hit(id)
		return
	}
	c.stack.Touch(id)
	c.filter.Touch(id)
}

// hit makes a resident block the newest SUP block.
func (c *classifier) hit(id int) {
	k := c.blocks.Value(id)
	demotes := k.role == lup && c.stack.Has(id)
	if k.role == lup {
		k.role = sup
		c.sups++
		c.filter.Remove(id)
	}
	c.stack.Touch(id)
	if demotes {
		c.prune()
	} else {
		c.pruneTo(c.sups)
	}
}

// prune demotes the oldest SUP blocks while there are too many, and drops what is older than the oldest that is left.
func (c *classifier) prune() { c.pruneTo(c.maxSUP) }

func (c *classifier) pruneTo(sups int) {
	for id := c.stack.Oldest(); id != lru.None; id = c.stack.Oldest() {
		switch k := c.blocks.Value(id); {
		case k.role == sup && c.sups <= sups:
			return
		case k.role == sup:
			c.demote(id)
		case k.role == lup:
			c.stack.Remove(id)
		default:
			c.forget(id)
		}
	}
}

func (c *classifier) demote(id int) {
	c.blocks.Value(id).role = lup
	c.sups--
	c.stack.Remove(id)
	c.filter.Demote(id)
}

// evicted makes a ghost of a block that left the HFB, if the stack still reaches back to it.
func (c *classifier) evicted(id int) {
	k := c.blocks.Value(id)
	if k.role == sup {
		c.sups--
	}
	k.role = ghost
	c.residents--
	c.filter.Remove(id)
	if !c.stack.Has(id) {
		c.forget(id)
		return
	}
	c.history.Touch(id)
	c.pruneTo(c.sups)
}
