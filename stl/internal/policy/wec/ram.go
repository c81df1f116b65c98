package wec

import (
	"stld/internal/extent"
	"stld/stl/internal/lru"
)

// Ticket is a page that waits for a block's data. A write of the block ends it.
type Ticket struct {
	page int
	life uint32
}

type page struct {
	life  uint32 // 0: the page is free
	ready bool
}

// ram is the tier in memory: an exact LRU list of single blocks, whose ids are their pages.
type ram struct {
	pages   *lru.Table[page]
	recency *lru.List
	lives   uint32
}

// find returns the page that has a block's data, or None.
func (r *ram) find(b extent.Block) int {
	if id := r.pages.Find(b); id != None && r.pages.Value(id).ready {
		return id
	}
	return None
}

// reserve gives a block that is about to be read from the disk a page, if there are any.
func (r *ram) reserve(b extent.Block) Ticket {
	id := r.pages.Find(b)
	if id == None {
		if r.pages.Full() && r.recency.Len() == 0 {
			return Ticket{}
		}
		if r.pages.Full() {
			r.free(r.recency.Oldest())
		}
		id, r.lives = r.pages.Add(b), max(1, r.lives+1)
		r.pages.Value(id).life = r.lives
	}
	r.recency.Touch(id)
	return Ticket{id, r.pages.Value(id).life}
}

func (r *ram) fill(t Ticket) int {
	if t.life == 0 || *r.pages.Value(t.page) != (page{life: t.life}) {
		return None
	}
	r.pages.Value(t.page).ready = true
	return t.page
}

func (r *ram) free(id int) {
	r.recency.Remove(id)
	r.pages.Delete(id)
}

func (r *ram) forget(from, to extent.Block) {
	if int64(to-from) <= int64(r.pages.Len()) {
		for b := from; b < to; b++ {
			if id := r.pages.Find(b); id != None {
				r.free(id)
			}
		}
		return
	}
	for id := r.recency.Oldest(); id != None; {
		next := r.recency.Newer(id)
		if b := r.pages.Block(id); from <= b && b < to {
			r.free(id)
		}
		id = next
	}
}
