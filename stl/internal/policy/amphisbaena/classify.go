package amphisbaena

import (
	"stld/internal/extent"
	"stld/stl/internal/lru"
)

// A block of the HFB has a long or unknown update period, or a short one.
const lup, sup lru.Class = 0, 1

// classifier is the two phases: a request's size, then each block's update period.
//
// The paper's filter list is the LUP blocks by age. Its resident list ends with the oldest SUP
// block, so a block of any role is in that list if it was written no earlier.
type classifier struct {
	sizes []int32 // of the last requests
	seen  int
	sum   int64
	hot   bool // the current request

	ages      *lru.Ages
	history   history
	maxSUP    int
	ghostHits int
}

// label calls a request hot if it is smaller than the mean, or as small as one can be.
func (c *classifier) label(blocks int32) {
	oldest := &c.sizes[c.seen%len(c.sizes)]
	c.sum += int64(blocks - *oldest)
	*oldest = blocks
	c.seen++
	c.hot = blocks == 1 || int64(blocks)*int64(min(c.seen, len(c.sizes))) < c.sum
}

func (c *classifier) residents() int { return c.ages.Len(lup) + c.ages.Len(sup) }

func (c *classifier) recall(b extent.Block) past {
	return c.history.find(b, c.ages.OldestTime(sup), c.ages.Now())
}

func (c *classifier) inResidentList(slot int) bool {
	return c.ages.Time(slot) >= c.ages.OldestTime(sup)
}

// admit gives a role to a block that enters the HFB.
func (c *classifier) admit(b extent.Block, slot int) {
	wasGhost := c.recall(b) == ghost
	c.history.forget(b)
	switch {
	case wasGhost:
		c.ghostHits++
		c.ages.Touch(sup, slot)
		c.prune()
	case c.ages.Len(sup) < c.maxSUP:
		c.ages.Touch(sup, slot)
	default:
		c.ages.Touch(lup, slot)
	}
}

// hit makes a resident block the newest SUP block. Only an LUP block that was still in the resident list displaces another.
func (c *classifier) hit(slot int) {
	prunes := c.ages.In(lup, slot) && c.inResidentList(slot)
	c.ages.Touch(sup, slot)
	if prunes {
		c.prune()
	}
}

// prune demotes the oldest SUP blocks while there are too many.
func (c *classifier) prune() {
	for c.ages.Len(sup) > c.maxSUP {
		c.demote()
	}
}

func (c *classifier) demote() { c.ages.Demote(lup, c.ages.OldestSlot(sup)) }

// evicted makes a ghost of a block that left the HFB, if the resident list still reaches back to it.
func (c *classifier) evicted(b extent.Block, slot int) {
	if c.inResidentList(slot) {
		c.history.add(b, ghost, c.ages.Time(slot))
	}
	c.ages.Remove(slot)
}
