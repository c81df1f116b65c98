package zonelog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"

	"stld/internal/bitmap"
	"stld/internal/extent"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/mapped"
	"stld/stl/internal/placer"
)

// narrowBlocks is how many blocks of a piece that has failed are tried, one by one, in a step.
const narrowBlocks = 16

// Copy is the one mechanism of cleaning: blocks that are read with no lock, and then written elsewhere.
//
// Invariants:
//   - From Begin on, every change of one of its blocks makes that block void, also an overwrite in
//     place. So a block that is not void has the data that it had at Begin, in the same place.
//   - A void block is neither written nor given up. A client's write therefore wins. One that is
//     still staged hides both places, and is placed later.
//   - A piece is pinned while it is read, and is not read if all of it is void: its zone may have been reset.
//   - A block that cannot be read or verified is never copied.
//
// Its owner calls Tx.Begin, Read for as long as Reading holds, and then Tx.Relocate until it is Done.
// Anything may happen between two calls. One goroutine at a time may make them.
type Copy struct {
	table *table
	buf   []byte
	// optional says that a piece which cannot be read becomes void, with all that have not been tried.
	optional bool

	pieces []piece       // in logical order
	void   bitmap.Bitmap // by block of buf. It is guarded by table.mu
	blocks int32

	unread  []piece // in the disk's order
	list    []piece // its memory
	batch   []piece
	last    extent.Extent // that was read
	failed  []piece       // pieces that are being read block by block
	damaged []piece
	runs    []blockio.Run
	first   int // of pieces: those before are void
}

// NewCopy returns a copy of up to so many blocks. It lasts as long as the log.
func (tx *Tx) NewCopy(blocks int32) (*Copy, error) {
	buf, err := mapped.Huge(int(blocks) * blockSize)
	if err != nil {
		return nil, err
	}
	c := &Copy{table: tx.table, buf: buf, void: bitmap.New(int(blocks))}
	tx.copies = append(tx.copies, c)
	return c, nil
}

// NewOptionalCopy is NewCopy for blocks that are left alone if they cannot be read.
func (tx *Tx) NewOptionalCopy(blocks int32) (*Copy, error) {
	c, err := tx.NewCopy(blocks)
	if err == nil {
		c.optional = true
	}
	return c, err
}

// Begin starts a copy anew, with extents as the map has them now. They must fit, and not overlap.
// A hole is copied as zeros. What ahead has read is taken from there, unless that is nil.
func (tx *Tx) Begin(c *Copy, extents []extent.Extent, ahead *Copy) {
	tx.End(c)
	for _, e := range extents {
		for e.Count > 0 {
			p := tx.cut(e)
			c.pieces, e = append(c.pieces, p), e.Skip(p.Count)
		}
	}
	slices.SortFunc(c.pieces, func(a, b piece) int { return cmp.Compare(a.Start, b.Start) })
	c.list = c.list[:0]
	for i := range c.pieces {
		p := &c.pieces[i]
		p.at, c.blocks = c.blocks, c.blocks+p.Count
		if !p.Place.Stored() {
			tx.io.Clear(p.in(c.buf))
		} else if data := ahead.Find(p.Extent); data != nil {
			tx.io.Copy(p.in(c.buf), data)
		} else {
			for rest := *p; rest.Count > 0; rest = rest.skip(tx.tuning.PieceBlocks) {
				c.list = append(c.list, rest.first(tx.tuning.PieceBlocks))
			}
		}
	}
	sortByPlace(c.list)
	c.unread = c.list
}

// End drops what is left of a copy.
func (tx *Tx) End(c *Copy) {
	clear(c.void[:(c.blocks+63)/64])
	c.pieces, c.unread, c.failed, c.damaged = c.pieces[:0], nil, c.failed[:0], c.damaged[:0]
	c.blocks, c.first, c.last = 0, 0, extent.Extent{Place: extent.None}
}

// after returns the first piece that ends after a block.
func (c *Copy) after(b extent.Block) int {
	return sort.Search(len(c.pieces), func(i int) bool { return c.pieces[i].End() > b })
}

// voidCopies tells the copies that blocks have changed. The caller has table.mu.
func (tx *Tx) voidCopies(e extent.Extent) {
	for _, c := range tx.copies {
		for i := c.after(e.Start); i < len(c.pieces) && c.pieces[i].Start < e.End(); i++ {
			p := c.pieces[i]
			c.void.AddRange(p.skip(int32(max(0, e.Start-p.Start))).first(int32(e.End() - max(e.Start, p.Start))).bounds())
		}
	}
}

// valid returns the first run of a piece that is not void. It is empty if there is none.
func (c *Copy) valid(p piece) piece {
	from, to := p.bounds()
	start := c.void.NextClear(from, to)
	return p.skip(int32(start - from)).first(int32(c.void.NextSet(start, to) - start))
}

// Find returns the data of an extent if a copy that has been read holds it. The caller has the Tx.
func (c *Copy) Find(e extent.Extent) []byte {
	if c == nil {
		return nil
	}
	i := c.after(e.Start)
	if i == len(c.pieces) || c.pieces[i].Start > e.Start {
		return nil
	}
	at, next := c.pieces[i].at+int32(e.Start-c.pieces[i].Start), c.pieces[i].End()
	for i++; next < e.End() && i < len(c.pieces) && c.pieces[i].Start == next; i++ {
		next = c.pieces[i].End()
	}
	if end := int(at + e.Count); next < e.End() || c.void.NextSet(int(at), end) < end {
		return nil
	}
	return BlocksOf(c.buf, at, e.Count)
}

// Reading reports whether Read comes next. It pauses at a damaged block until Tx.GiveUp has recorded that.
func (c *Copy) Reading() bool { return len(c.unread)+len(c.failed) > 0 && len(c.damaged) == 0 }

// Read takes about as long as one piece. It has up to width commands in flight, and returns
// the time that a disk would need. An error says that a device is out, and nothing is known of the blocks.
func (c *Copy) Read(width int) (seconds float64, err error) {
	if len(c.failed) > 0 {
		return cleaner.SeekSeconds, c.narrow()
	}
	for seconds < cleaner.PieceSeconds && len(c.unread) > 0 && len(c.failed)+len(c.damaged) == 0 && err == nil {
		n := apart(c.unread[:min(width, len(c.unread))])
		c.batch, c.unread = append(c.batch[:0], c.unread[:n]...), c.unread[n:]
		if c.batch, err = c.pin(c.batch); err != nil {
			break
		}
		for _, p := range c.batch {
			seconds, c.last = seconds+cleaner.ReadSeconds(c.last, p.Extent), p.Extent
		}
		err = c.readBatch()
	}
	return seconds, err
}

// apart counts the first pieces that can be read side by side. Two that touch share a sector, which would then be read twice.
func apart(pieces []piece) int {
	n := 1
	for n < len(pieces) && pieces[n].Place > pieces[n-1].EndPlace() {
		n++
	}
	return n
}

// pin drops the pieces that are void, and pins the rest.
func (c *Copy) pin(pieces []piece) ([]piece, error) {
	t := c.table
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.closed {
		return nil, ErrClosed
	}
	pieces = slices.DeleteFunc(pieces, func(p piece) bool { return c.valid(p).Count == 0 }) // barrier: no read of a freed zone
	t.pins.pin(pieces)
	return pieces, nil
}

// readBatch reads pinned pieces side by side, and notes those that fail.
func (c *Copy) readBatch() error {
	var failures [blockio.MaxAside]error
	if len(c.batch) == 1 {
		failures[0] = c.read(c.batch[0])
	} else if len(c.batch) > 1 {
		copy(failures[:], c.readTogether(c.batch))
	}
	for i, p := range c.batch {
		switch err := failures[i]; {
		case err == nil:
		case isOutage(err):
			return c.outage(p, err)
		case c.optional:
			c.table.mu.Lock()
			c.void.AddRange(p.bounds())
			for _, rest := range c.unread { // the next may be as slow to fail
				c.void.AddRange(rest.bounds())
			}
			c.table.mu.Unlock()
			c.unread = nil
		case p.Count == 1 || errors.Is(err, retry.ErrZoneFailed):
			c.damaged = append(c.damaged, p)
		default:
			c.failed = append(c.failed, p)
		}
	}
	return nil
}

// readTogether has all pieces in flight, and returns each one's error. Each read starts the next, so that they are sent in order.
func (c *Copy) readTogether(pieces []piece) []error {
	failures := make([]error, len(pieces))
	var reads sync.WaitGroup
	var from func(int)
	from = func(i int) {
		if i+1 < len(pieces) {
			reads.Go(func() { from(i + 1) })
		}
		failures[i] = c.read(pieces[i])
	}
	from(0)
	reads.Wait()
	return failures
}

// read reads a pinned piece, and unpins it.
func (c *Copy) read(p piece) error {
	defer c.table.pins.unpin([]piece{p})
	return c.table.io.ReadAside(p.in(c.buf), p.Extent, p.salt)
}

func isOutage(err error) bool {
	return errors.Is(err, retry.ErrOutage) || errors.Is(err, retry.ErrDropped)
}

func (c *Copy) outage(p piece, cause error) error {
	return fmt.Errorf("reading %s: %w", c.table.io.DeviceName(p.Place), cause)
}

// narrow reads the next blocks of a piece that has failed, one by one. Halving it would
// meet a bad sector again and again, and a drive takes seconds each time.
func (c *Copy) narrow() error {
	for range narrowBlocks {
		if len(c.failed) == 0 {
			break
		}
		block := c.failed[0].first(1)
		if c.failed[0] = c.failed[0].skip(1); c.failed[0].Count == 0 {
			c.failed = slices.Delete(c.failed, 0, 1)
		}
		pinned, err := c.pin([]piece{block})
		if len(pinned) > 0 {
			err = c.read(block)
		}
		switch {
		case err == nil:
			continue
		case errors.Is(err, ErrClosed) || isOutage(err):
			return c.outage(block, err)
		}
		if c.damaged = append(c.damaged, block); !errors.Is(err, blockio.ErrChecksum) {
			break
		}
	}
	return nil
}

// GiveUp records the damaged blocks that a copy has found as lost, and counts them.
func (tx *Tx) GiveUp(c *Copy) (blocks int64, err error) {
	if len(c.damaged) == 0 {
		return 0, nil
	}
	// Blocks that a drive has dropped may still be whole where they were copied from.
	if err := tx.Commit(); err != nil {
		return 0, err
	}
	for _, p := range c.damaged {
		for c.valid(p).Count > 0 {
			if _, err := tx.Reserve(); err != nil {
				return blocks, err
			}
			if lost := c.valid(p); lost.Count > 0 {
				tx.set(extent.Extent{Start: lost.Start, Count: lost.Count, Place: extent.Lost})
				blocks += int64(lost.Count)
			}
		}
	}
	if blocks > 0 {
		tx.logger.Error().Int64("blocks", blocks).Int64("near_offset", int64(c.damaged[0].Start)*blockSize).
			Msg("blocks could not be read or have a wrong checksum, and are lost; they give EIO until they are written again")
	}
	c.damaged = c.damaged[:0]
	return blocks, tx.Commit()
}

// ReadAll reads a copy for the caller's own change, which cannot go on without.
func (tx *Tx) ReadAll(c *Copy) error {
	for c.Reading() {
		if _, err := c.Read(1); err != nil {
			return err
		}
		if _, err := tx.GiveUp(c); err != nil {
			return err
		}
	}
	return nil
}

// Done reports that no block of a copy that has been read is left to write. The caller has the Tx.
func (c *Copy) Done() bool { return c.void.NextClear(0, int(c.blocks)) == int(c.blocks) }

// Runs returns the first blocks that are left to write, up to a limit. They are valid until the next call.
func (tx *Tx) Runs(c *Copy, limit cleaner.Limit) []blockio.Run {
	for c.first < len(c.pieces) && c.valid(c.pieces[c.first]).Count == 0 {
		c.first++
	}
	c.runs = c.runs[:0]
	for _, p := range c.pieces[c.first:] {
		for run := c.valid(p); run.Count > 0; run = c.valid(p.skip(run.at + run.Count - p.at)) {
			if limit.Blocks == 0 || len(c.runs) == limit.Extents {
				return c.runs
			}
			run = run.first(limit.Blocks)
			c.runs, limit.Blocks = append(c.runs, blockio.Run{Start: run.Start, Data: run.in(c.buf)}), limit.Blocks-run.Count
		}
	}
	return c.runs
}

// Relocate appends the next piece of a copy that has been read, within what Reserve and the target allow. It counts the blocks.
func (tx *Tx) Relocate(c *Copy, target placer.Target, limit cleaner.Limit) (blocks int32, err error) {
	limit.Blocks = min(limit.Blocks, tx.tuning.PieceBlocks)
	runs := tx.Runs(c, limit)
	if len(runs) == 0 {
		return 0, nil
	}
	from, written := 0, false
	if place := c.pieces[c.first].Place; place.Stored() {
		from, _ = tx.units.Of(place)
	}
	if tx.space.Move(from, func() { written, err = tx.Append(target, runs) }); !written {
		return 0, err
	}
	for _, run := range runs {
		blocks += run.Count()
	}
	return blocks, nil
}
