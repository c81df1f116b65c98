package wec

import "stld/internal/extent"

const (
	wcqWays     = 8
	recordBytes = 8
	countsBits  = 32
)

// record has the reads of each block of a line, in equal parts of counts. It is free if they are all 0.
type record struct {
	fingerprint, stamp uint16
	counts             uint32
}

// wcq is the queue of candidates: the read counts of the blocks that were read lately, wherever they are.
// It takes about one unknown line in 8,000 for one that it knows, which may cost an SSD write but never wrong data.
type wcq struct {
	clock
	sets      [][wcqWays]record
	countBits int
	limit     int64 // blocks
}

func (q *wcq) locate(line int64) (set *[wcqWays]record, fingerprint uint16) {
	sets := int64(len(q.sets))
	hash := extent.Mix(uint64(line / sets))
	return &q.sets[(line+int64(hash>>32))%sets], uint16(hash)
}

// find returns a line's record if it is in the queue, and else the record to replace.
func (q *wcq) find(line int64) (r *record, found bool) {
	set, fingerprint := q.locate(line)
	oldest := &set[0]
	for i := range set {
		switch r := &set[i]; {
		case r.counts != 0 && r.fingerprint == fingerprint:
			return r, q.age(r.stamp) < q.limit
		case oldest.counts != 0 && (r.counts == 0 || q.age(r.stamp) > q.age(oldest.stamp)):
			oldest = r
		}
	}
	return oldest, false
}

func (q *wcq) maxCount() uint32 { return 1<<q.countBits - 1 }

func (q *wcq) count(r *record, block int) uint32 {
	return r.counts >> (block * q.countBits) & q.maxCount()
}

// read counts a read of a line's block, and returns how many it has had.
func (q *wcq) read(line int64, block int) uint32 {
	r, found := q.find(line)
	if !found {
		_, r.fingerprint = q.locate(line)
		r.counts = 0
	}
	before := q.count(r, block)
	if before == 0 {
		q.advance()
	}
	if before < q.maxCount() {
		r.counts += 1 << (block * q.countBits)
	}
	r.stamp = q.now
	return q.count(r, block)
}

// reads returns the count of a line's block.
func (q *wcq) reads(line int64, block int) uint32 {
	if r, found := q.find(line); found {
		return q.count(r, block)
	}
	return 0
}

// forget drops the counts of some blocks of a line.
func (q *wcq) forget(line int64, blocks Mask) {
	r, found := q.find(line)
	if !found {
		return
	}
	for block := range blocks.All() {
		r.counts &^= q.maxCount() << (block * q.countBits)
	}
}
