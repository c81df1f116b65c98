package ondisk

import (
	"cmp"
	"errors"
	"slices"

	"stld/internal/retry"
	"stld/metadata"
	"stld/zbd"
)

// readAheadBlocks is how much the reader takes beyond a record, to read in long commands.
const readAheadBlocks = 512

var errUnreadable = errors.New("unreadable block")

// reader reads records from the home of the metadata, through a window.
type reader struct {
	super      *superblock
	home       *region
	buf        []byte
	from, to   int64 // the window
	unreadable map[int64]bool
	begun      map[uint64]bool // the numbers in headers of records that are not whole
	current    record
	outage     error // the device did not answer, so nothing more is read
}

func newReader(s *superblock, home *region) *reader {
	blocks := int(s.OpsBlocks+s.DataBlocks) + min(readAheadBlocks, int(s.JournalBlocks))
	return &reader{super: s, home: home, buf: zbd.Buffer(blocks * blockSize), unreadable: map[int64]bool{}, begun: map[uint64]bool{}}
}

// read reports whether it could.
func (r *reader) read(p []byte, at int64) bool {
	if r.outage != nil {
		return false
	}
	err := r.home.read(p, at)
	if errors.Is(err, retry.ErrOutage) {
		r.outage = err
	}
	return err == nil
}

// blocks returns n blocks, which must end by limit.
func (r *reader) blocks(at, n, limit int64) ([]byte, error) {
	if at+n > limit {
		return nil, errRecord
	}
	if r.outage != nil {
		return nil, r.outage
	}
	if at < r.from || at+n > r.to {
		r.from, r.to = at, min(limit, at+int64(len(r.buf)/blockSize))
		if !r.read(r.buf[:(r.to-at)*blockSize], at) {
			for b := at; b < r.to; b++ {
				if r.unreadable[b] || !r.read(r.buf[(b-at)*blockSize:][:blockSize], b) {
					r.unreadable[b] = true
				}
			}
		}
	}
	for b := at; b < at+n && len(r.unreadable) > 0; b++ {
		if r.unreadable[b] {
			return nil, errUnreadable
		}
	}
	return r.buf[(at-r.from)*blockSize:][:n*blockSize], nil
}

// record returns the whole record at a block. It is valid until the next call.
func (r *reader) record(at, limit int64) (*record, error) {
	data, err := r.blocks(at, 1, limit)
	if err == nil {
		err = r.current.decodeHeader(data, r.super)
	}
	if err != nil {
		return nil, err
	}
	if data, err = r.blocks(at, int64(r.current.Blocks), limit); err == nil {
		err = r.current.decodeBody(data, r.super)
	}
	if err != nil && r.current.Flags&flagSnapshot == 0 {
		r.begun[r.current.Seq] = true
	}
	return &r.current, err
}

// found is where a whole record lies.
type found struct {
	metadata.Mark
	prev    uint32
	half    int
	at, end int64
}

// index is all the whole records in the journal, in order. Each takes a block, which bounds them.
type index []found

// scan looks at every block of the journal, so that no record hides behind a damaged one.
func (r *reader) scan() (x index) {
	for half := range 2 {
		for at, limit := r.super.journalAt(half), r.super.journalAt(half+1); at < limit; at++ {
			if rec, err := r.record(at, limit); err == nil && rec.Flags&flagSnapshot == 0 {
				x = append(x, found{rec.mark(), rec.Prev, half, at, at + int64(rec.Blocks)})
				at += int64(rec.Blocks) - 1
			}
		}
	}
	slices.SortFunc(x, func(a, b found) int { return cmp.Compare(a.Seq, b.Seq) })
	return x
}

func (r *reader) recordAt(f found) (*record, error) {
	return r.record(f.at, r.super.journalAt(f.half+1))
}

// after returns the records numbered above seq.
func (x index) after(seq uint64) index {
	i, _ := slices.BinarySearchFunc(x, seq, func(f found, seq uint64) int {
		if f.Seq <= seq {
			return -1
		}
		return 1
	})
	return x[i:]
}

func (f found) follows(m metadata.Mark) bool { return f.Seq == m.Seq+1 && f.prev == m.Sum }

// leads reports whether the records after from go unbroken to top, by way of via.
func (x index) leads(from, via, top metadata.Mark) bool {
	passed := from == via
	for _, f := range x.after(from.Seq) {
		if !f.follows(from) {
			return false
		}
		from, passed = f.Mark, passed || f.Mark == via
	}
	return passed && from == top
}
