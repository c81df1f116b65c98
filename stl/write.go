package stl

import (
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/zbd"
)

// maxPartials bounds the writes of less than a block that run at once.
const maxPartials = 16

// partial is a write of some sectors, which must first read the rest of its block.
type partial struct {
	block extent.Block
	stale bool // the block has changed since that read began
	buf   []byte
}

func newPartials() chan *partial {
	room := make(chan *partial, maxPartials)
	for range maxPartials {
		room <- &partial{buf: zbd.Buffer(blockSize)}
	}
	return room
}

// WriteAt writes p. It is durable after the next Flush. When room is
// short the call first pays for some cleaning; it never fails for space.
func (v *Volume) WriteAt(p []byte, offset int64) (int, error) {
	err := v.begin(offset, int64(len(p)))
	if err == nil {
		err = v.throttle(len(p) / blockSize)
	}
	done := 0
	for done < len(p) && err == nil {
		at, rest := offset+int64(done), p[done:]
		n, inside := 0, int(at%blockSize)
		if inside != 0 || len(rest) < blockSize {
			n = min(len(rest), blockSize-inside)
			err = v.writeSectors(extent.Block(at/blockSize), inside, rest[:n])
		} else {
			n, err = v.writeBlocks(extent.Block(at/blockSize), rest)
		}
		if err == nil {
			done += n
		}
	}
	v.counts.hostWritten.Add(int64(done))
	return done, err
}

// writeBlocks writes the first blocks of data, and returns how many bytes it took.
func (v *Volume) writeBlocks(start extent.Block, data []byte) (int, error) {
	if n, err := v.writeDirectly(start, data); n > 0 || err != nil {
		return n, err
	}
	return v.stage(start, data, nil)
}

// stage copies the first blocks of data into the staging buffer, and returns
// how many bytes it took: none if from has gone stale.
func (v *Volume) stage(start extent.Block, data []byte, from *partial) (int, error) {
	t, s := v.table, v.table.staged
	for {
		t.mu.Lock()
		if err := v.unwritable(); err != nil || from != nil && from.stale {
			t.mu.Unlock()
			return 0, err
		}
		count, tail := s.Fit(start, len(data)/blockSize), s.Tail()
		end := start + extent.Block(count)
		writes, blocks := s.Held()
		room := writes == 0 || writes < v.view.stageWrites && blocks+int(count) <= v.view.stageBlocks
		// A write waits while the turn changes its blocks for another client, so that the two have one order.
		if room && (end <= v.bypassed[0] || start >= v.bypassed[1]) {
			s.Add(start, blocksOf(data, 0, count))
			v.changed(start, end)
			due := v.destageDue()
			t.mu.Unlock()
			if due {
				v.background.wake()
			}
			return int(count) * blockSize, nil
		}
		t.mu.Unlock()
		if err := v.inTurn(func() error {
			if room || s.Tail() != tail { // an earlier turn has made room
				return nil
			}
			return v.destageBatch()
		}); err != nil {
			return 0, err
		}
	}
}

// writeDirectly appends the first blocks of data to a stream's zone without staging them, and
// returns how many bytes it took. It takes none unless that is sure to be what
// destaging would do, and the turn is free.
func (v *Volume) writeDirectly(start extent.Block, data []byte) (n int, err error) {
	const maxBlocks = 1024
	m := v.table.extents
	count := int32(min(extent.Block(len(data)/blockSize), m.Start(m.Band(start)+1)-start, maxBlocks))
	// A flush can carry a little data in its record, which is quicker than two seeks.
	if v.unflushed.Add(int64(count)) <= int64(v.media.DataBlocks) || count < min(64, m.BandBlocks()/8) {
		return 0, nil
	}
	select {
	case v.turn <- struct{}{}:
	default:
		return 0, nil
	}
	err = v.useTurn(func() error {
		if takes, err := v.destager.takesDirectly(start); !takes {
			return err
		}
		n = int(count) * blockSize
		return v.bypass(start, start+extent.Block(count), func() error {
			return v.destager.appendDirectly(blockio.Run{Start: start, Data: data[:n]})
		})
	})
	return n, err
}

// bypass runs a client's change of a range that goes to the map without being staged.
func (v *Volume) bypass(from, to extent.Block, change func() error) error {
	t, s := v.table, v.table.staged
	t.mu.Lock()
	v.bypassed = [2]extent.Block{from, to}
	overlaps := s.Overlaps(from, to)
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		v.bypassed = [2]extent.Block{}
		v.changed(from, to)
		t.mu.Unlock()
	}()
	// Recovery puts staged writes over the map, so an earlier one must be out of the ring.
	for n := s.Head(); overlaps && n > s.Tail(); n-- {
		if w := s.Write(n - 1); w.Start < to && from < w.End() {
			if err := v.destager.destage(n); err != nil {
				return err
			}
		}
	}
	err := change()
	v.commits.bypassed = v.commits.bypassed || v.commits.due()
	return err
}

// changed ends all that depends on the old data of a range. The caller has table.mu.
func (v *Volume) changed(from, to extent.Block) {
	for _, p := range v.partials {
		p.stale = p.stale || from <= p.block && p.block < to
	}
	if v.readCache != nil {
		v.readCache.invalidate(from, to)
	}
}

// writeSectors merges data into a block, again if another write comes between.
func (v *Volume) writeSectors(block extent.Block, inside int, data []byte) (err error) {
	p := <-v.partialRoom
	for staged := 0; staged == 0 && err == nil; {
		v.table.mu.Lock()
		p.block, p.stale, v.partials = block, false, append(v.partials, p)
		v.table.mu.Unlock()
		if err = v.readBlocks(p.buf, block); err == nil {
			copy(p.buf[inside:], data)
			staged, err = v.stage(block, p.buf, p)
		}
		v.table.mu.Lock()
		i := slices.Index(v.partials, p)
		v.partials = slices.Delete(v.partials, i, i+1)
		v.table.mu.Unlock()
	}
	v.partialRoom <- p
	return err
}
