package stl

import (
	"slices"

	"stld/metadata"
	"stld/zbd"
)

// maxPartials bounds the writes of less than a block that run at once.
const maxPartials = 16

// partial is a write of some sectors, which must first read the rest of its block.
type partial struct {
	block metadata.Block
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

// WriteAt writes p. It is durable after the next Flush. When the cache is
// nearly full the call first pays for some cleaning; it never fails for space.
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
			err = v.writeSectors(metadata.Block(at/blockSize), inside, rest[:n])
		} else if n = v.writeDirect(metadata.Block(at/blockSize), rest); n == 0 {
			n, err = v.stage(metadata.Block(at/blockSize), rest, nil)
		}
		if err == nil {
			done += n
		}
	}
	v.counts.hostWritten.Add(int64(done))
	return done, err
}

// stage copies the first blocks of data into the staging buffer, and returns
// how many bytes it took: none if from has gone stale.
func (v *Volume) stage(start metadata.Block, data []byte, from *partial) (int, error) {
	s := v.staging
	want := int32(min(metadata.Block(len(data)/blockSize), v.table.Start(v.table.Band(start)+1)-start))
	for {
		v.mu.Lock()
		if err := v.unwritable(); err != nil || from != nil && from.stale {
			v.mu.Unlock()
			return 0, err
		}
		count, tail := s.fit(want), s.tail.Load()
		writes, blocks := s.held()
		room := writes == 0 || writes < v.view.stageWrites && blocks+int(count) <= v.view.stageBlocks
		// A write waits while the turn changes its blocks for another client, so that the two have one order.
		if room && (start+metadata.Block(count) <= v.bypassed[0] || start >= v.bypassed[1]) {
			w := s.next(start, count)
			v.copyData(s.dataOf(w), data)
			s.push(w)
			v.changed(start, w.end())
			due := v.destageDue()
			v.mu.Unlock()
			if due {
				v.background.wake()
			}
			return int(count) * blockSize, nil
		}
		v.mu.Unlock()
		if err := v.inTurn(func() {
			if !room && s.tail.Load() == tail { // else an earlier turn has made room
				v.destageBatch()
			}
		}); err != nil {
			return 0, err
		}
	}
}

// changed ends all that depends on the old data of a range. The caller has mu.
func (v *Volume) changed(from, to metadata.Block) {
	for _, p := range v.partials {
		p.stale = p.stale || from <= p.block && p.block < to
	}
	if v.readCache != nil {
		v.readCache.invalidate(from, to)
	}
}

// writeSectors merges data into a block, again if another write comes between.
func (v *Volume) writeSectors(block metadata.Block, inside int, data []byte) (err error) {
	p := <-v.partialRoom
	for staged := 0; staged == 0 && err == nil; {
		v.mu.Lock()
		p.block, p.stale, v.partials = block, false, append(v.partials, p)
		v.mu.Unlock()
		if err = v.readBlocks(p.buf, block); err == nil {
			copy(p.buf[inside:], data)
			staged, err = v.stage(block, p.buf, p)
		}
		v.mu.Lock()
		i := slices.Index(v.partials, p)
		v.partials = slices.Delete(v.partials, i, i+1)
		v.mu.Unlock()
	}
	v.partialRoom <- p
	return err
}
