package stl

import (
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/destage"
	"stld/stl/internal/schedule"
	"stld/stl/internal/zonelog"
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
	free := make(chan *partial, maxPartials)
	for range maxPartials {
		free <- &partial{buf: zbd.Buffer(blockSize)}
	}
	return free
}

// WriteAt writes p. It is durable after the next Flush. When space is
// short the call first pays for some cleaning; it never fails for space.
func (v *Volume) WriteAt(p []byte, offset int64) (int, error) {
	v.beginChange(len(p) / blockSize)
	defer v.endChange()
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

func (v *Volume) beginChange(blocks int) { v.schedule.Begin(schedule.Write, blocks) }

func (v *Volume) endChange() {
	v.untidy.Store(true)
	v.schedule.End(schedule.Write)
}

// writeBlocks writes the first blocks of data, and returns how many bytes it took.
func (v *Volume) writeBlocks(start extent.Block, data []byte) (int, error) {
	if count := v.directBlocks(start, len(data)/blockSize); count > 0 {
		run := blockio.Run{Start: start, Data: zonelog.BlocksOf(data, 0, count)}
		if written, err := v.writeDirectly(run); written || err != nil {
			return len(run.Data), err
		}
	}
	return v.stage(start, data, nil)
}

// stage copies the first blocks of data into the staging buffer, and returns
// how many bytes it took: none if from has gone stale.
func (v *Volume) stage(start extent.Block, data []byte, from *partial) (int, error) {
	for {
		v.mu.Lock()
		if from != nil && from.stale {
			v.mu.Unlock()
			return 0, nil
		}
		// A write waits while its blocks are being changed for another client, so that the two have one order.
		if start < v.bypassed[1] && v.bypassed[0] < start+extent.Block(len(data)/blockSize) {
			v.mu.Unlock()
			v.log.Inspect(func(*zonelog.Tx) {})
			continue
		}
		limit := v.view.Cache.Stage
		count, staged, err := v.log.Stage(start, data, limit)
		if count > 0 {
			v.changed(start, start+extent.Block(count))
		}
		v.mu.Unlock()
		if early := v.tuning.EarlyBlocks; staged.Due(limit) || staged.Blocks >= early && staged.Blocks-int(count) < early {
			v.background.wake()
		}
		if count > 0 || err != nil {
			return int(count) * blockSize, err
		}
		if err := v.destage(staged); err != nil {
			return 0, err
		}
	}
}

// directBlocks is how many of the first blocks of a write may skip the staging buffer, if they go on from a stream.
func (v *Volume) directBlocks(start extent.Block, blocks int) int32 {
	const maxBlocks = 1024
	count := int32(min(extent.Block(blocks), v.bandEnd(start, 1)-start, maxBlocks))
	// A flush can carry a little data in its record, which is quicker than two seeks.
	if v.unflushed.Add(int64(count)) <= int64(v.media.DataBlocks) || count < min(64, v.media.BandBlocks/8) {
		return 0
	}
	return count
}

// writeDirectly appends a run to a stream's zone without staging it. It does
// nothing unless that is sure to be what destaging would do, and the log is free.
func (v *Volume) writeDirectly(run blockio.Run) (written bool, err error) {
	var direct *destage.Direct
	write := func(tx *zonelog.Tx) (err error) {
		if direct == nil {
			direct, err = v.destager.Admit(tx, run)
		}
		if direct == nil {
			return err
		}
		from, to := direct.Left()
		return v.bypass(tx, from, to, func() error { return v.destager.Place(tx, direct) })
	}
	err = v.persist(v.log.TryUpdate, write)
	v.wakeIfNeeded()
	return direct != nil, err
}

// bypass runs a client's change of a range that goes to the map without being staged.
func (v *Volume) bypass(tx *zonelog.Tx, from, to extent.Block, change func() error) error {
	if tx.Ended() {
		return zonelog.ErrClosed
	}
	v.mu.Lock()
	v.bypassed = [2]extent.Block{from, to}
	v.mu.Unlock()
	defer func() {
		v.mu.Lock()
		v.bypassed = [2]extent.Block{}
		v.changed(from, to)
		v.mu.Unlock()
	}()
	// Recovery puts staged writes over the map, so an earlier one must be out of the ring.
	if err := v.destager.Below(tx, tx.StagedAfter(from, to)); err != nil {
		return err
	}
	defer tx.Bypassed()
	return change()
}

// changed ends all that depends on the old data of a range. The caller has mu.
func (v *Volume) changed(from, to extent.Block) {
	for _, p := range v.partials {
		p.stale = p.stale || from <= p.block && p.block < to
	}
	if v.readCache != nil {
		v.readCache.Invalidate(from, to)
	}
}

// writeSectors merges data into a block, again if another write comes between.
func (v *Volume) writeSectors(block extent.Block, inside int, data []byte) (err error) {
	p := <-v.freePartials
	for staged := 0; staged == 0 && err == nil; {
		v.mu.Lock()
		p.block, p.stale, v.partials = block, false, append(v.partials, p)
		v.mu.Unlock()
		if err = v.log.Read(p.buf, block); err == nil {
			copy(p.buf[inside:], data)
			staged, err = v.stage(block, p.buf, p)
		}
		v.mu.Lock()
		i := slices.Index(v.partials, p)
		v.partials = slices.Delete(v.partials, i, i+1)
		v.mu.Unlock()
	}
	v.freePartials <- p
	return err
}
