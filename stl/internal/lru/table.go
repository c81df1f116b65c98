package lru

import "stld/internal/extent"

// Table gives a bounded number of blocks an id for Lists, and a value each.
type Table[V comparable] struct {
	ids    map[extent.Block]int32
	blocks []extent.Block
	values []V
	free   []int32
}

// NewTable returns an empty table.
func NewTable[V comparable](capacity int) *Table[V] {
	return &Table[V]{ids: map[extent.Block]int32{}, blocks: make([]extent.Block, 0, capacity), values: make([]V, capacity)}
}

// Len is the number of entries.
func (t *Table[V]) Len() int { return len(t.ids) }

// Full reports that Add would fail.
func (t *Table[V]) Full() bool { return len(t.ids) == len(t.values) }

// Find returns a block's id, or None.
func (t *Table[V]) Find(b extent.Block) int {
	if id, ok := t.ids[b]; ok {
		return int(id)
	}
	return None
}

// Add enters a new block, with a zero value. The table must not be Full.
func (t *Table[V]) Add(b extent.Block) (id int) {
	if n := len(t.free); n > 0 {
		id, t.free = int(t.free[n-1]), t.free[:n-1]
	} else {
		id, t.blocks = len(t.blocks), append(t.blocks, 0)
	}
	t.ids[b], t.blocks[id] = int32(id), b
	return id
}

// Delete forgets an entry. The caller takes it out of its lists.
func (t *Table[V]) Delete(id int) {
	var zero V
	delete(t.ids, t.blocks[id])
	t.values[id], t.free = zero, append(t.free, int32(id))
}

// Block returns an entry's block.
func (t *Table[V]) Block(id int) extent.Block { return t.blocks[id] }

// Value returns an entry's value.
func (t *Table[V]) Value(id int) *V { return &t.values[id] }
