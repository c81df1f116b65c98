package stl

import (
	"fmt"
	"sync"

	"stld/metadata"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/wec"
	"stld/zbd"
)

const (
	maxLineBlocks = 256
	// roundLines is how many lines a read looks up at once; pullBlocks, how much one step pulls.
	roundLines = 64
	pullBlocks = 256
)

// readCache keeps copies of what is read, in RAM and at the end of the cache
// device. The map knows nothing of it, and it starts empty. Its unit is a line:
// one block, or as few more as keep its lists within their memory.
type readCache struct {
	v           *Volume
	span        policy.Span
	line        int32
	memoryBytes int64

	mu    sync.Mutex // taken after Volume.mu
	lists *wec.Cache
	ram   []byte

	pullMu  sync.Mutex
	pullBuf []byte
}

// planReadCache takes the read cache's slots from the end of main.
func planReadCache(v *Volume, main *policy.Span, memoryBytes int64) (*readCache, error) {
	settings := v.options.ReadCache
	slots := int(settings.SizeBytes / blockSize)
	if limit := v.media.DeviceSlots * 7 / 8; slots > limit {
		return nil, fmt.Errorf("a read cache of %d MiB leaves too little of the cache device for writes. Lower read_cache.size to %d MiB, or use a larger device",
			settings.SizeBytes>>20, limit*blockSize>>20)
	}
	r := &readCache{v: v, span: policy.Span{From: main.To - slots, To: main.To}}
	main.To = r.span.From
	for r.line = 1; r.line <= maxLineBlocks; r.line *= 2 {
		lines := (settings.SizeBytes + settings.RAMBytes) / blockSize / int64(r.line)
		if r.memoryBytes = lines * wec.MaxEntriesPerBlock * wec.EntryBytes; r.memoryBytes <= memoryBytes {
			return r, nil
		}
	}
	return nil, fmt.Errorf("the lists of a read cache of %d MiB do not fit in a third of cache.memory_limit. Raise that to %d MiB",
		settings.SizeBytes>>20, 3*r.memoryBytes>>20+1)
}

// start leaves out slots that hold writes from a run with a smaller read cache.
func (r *readCache) start() {
	var slots []int32
	for slot := r.span.To - int(r.line); slot >= r.span.From; slot -= int(r.line) {
		if !anySet(r.v.slots.busy, metadata.Extent{Count: r.line, Place: metadata.Place(slot)}) {
			slots = append(slots, int32(slot))
		}
	}
	settings := r.v.options.ReadCache
	pages := int(settings.RAMBytes / blockSize / int64(r.line))
	r.lists = wec.New(settings, slots, pages, int64(r.v.table.Blocks())/int64(r.line)+1)
	r.ram, r.pullBuf = make([]byte, pages*int(r.line)*blockSize), zbd.Buffer(int(r.line)*blockSize)
}

func (r *readCache) lineOf(b metadata.Block) metadata.Block { return b / metadata.Block(r.line) }

func (r *readCache) invalidate(from, to metadata.Block) {
	r.mu.Lock()
	r.lists.Invalidate(r.lineOf(from), r.lineOf(to-1)+1)
	r.mu.Unlock()
}

func (r *readCache) countRequest() {
	r.mu.Lock()
	due := r.lists.Request()
	r.mu.Unlock()
	if due {
		r.v.background.wake()
	}
}

// lookup is a read's part of one line.
type lookup struct {
	piece  // its address is a slot, or wec.None
	ticket wec.Ticket
	served bool
}

func (r *readCache) read(p []byte, first metadata.Block) error {
	var room [roundLines]lookup
	for at, end := first, first+metadata.Block(len(p)/blockSize); at < end; {
		round := r.lookUp(room[:0], p, first, at, end)
		r.readSlots(round, p, first)
		for i := 0; i < len(round); i++ {
			if miss := round[i].piece; !round[i].served {
				for ; i+1 < len(round) && !round[i+1].served; i++ {
					miss.count += round[i+1].count
				}
				if err := r.v.readBlocks(miss.in(p, first), miss.start); err != nil {
					return err
				}
			}
		}
		r.mu.Lock()
		for _, l := range round {
			if !l.served && l.count == r.line {
				if page := r.lists.Loaded(l.ticket); page != wec.None {
					r.v.copyData(blocksOf(r.ram, int32(page)*r.line, r.line), l.in(p, first))
				}
			}
		}
		r.mu.Unlock()
		at = round[len(round)-1].end()
	}
	return nil
}

// lookUp fills round with the lines from block at on, and serves those that are in RAM.
func (r *readCache) lookUp(round []lookup, p []byte, first, at, end metadata.Block) []lookup {
	r.mu.Lock()
	defer r.mu.Unlock()
	for at < end && len(round) < cap(round) {
		inside := int32(at % metadata.Block(r.line))
		ticket, page, slot := r.lists.Read(r.lineOf(at))
		l := lookup{piece{at, wec.None, min(r.line-inside, int32(end-at)), inCache}, ticket, page != wec.None}
		if l.served {
			r.v.copyData(l.in(p, first), blocksOf(r.ram, int32(page)*r.line+inside, l.count))
			r.v.counts.ramHits.Add(int64(l.count))
		} else if slot != wec.None {
			l.address = int64(slot) + int64(inside)
		}
		r.v.counts.readLookups.Add(int64(l.count))
		round, at = append(round, l), l.end()
	}
	return round
}

// readSlots serves the lines that are on the cache device. One that fails, or
// loses its slot while it is read, becomes a miss.
func (r *readCache) readSlots(round []lookup, p []byte, first metadata.Block) {
	for i := range round {
		if l := &round[i]; l.address != wec.None && r.v.readPiece(l.in(p, first), l.piece) == nil {
			r.mu.Lock()
			l.served = r.lists.Valid(l.ticket)
			r.mu.Unlock()
			if l.served {
				r.v.counts.ssdHits.Add(int64(l.count))
			}
		}
	}
}

// pull copies some proven lines to the cache device, and reports whether there were any.
func (r *readCache) pull() (worked bool) {
	r.pullMu.Lock()
	defer r.pullMu.Unlock()
	for range max(1, pullBlocks/r.line) {
		r.mu.Lock()
		p, ok := r.lists.Pull()
		if ok && p.Page != wec.None {
			r.v.copyData(r.pullBuf, blocksOf(r.ram, int32(p.Page)*r.line, r.line))
		}
		r.mu.Unlock()
		if !ok {
			break
		}
		start := p.Block * metadata.Block(r.line)
		buf := blocksOf(r.pullBuf, 0, int32(min(metadata.Block(r.line), r.v.table.Blocks()-start)))
		copied := (p.Page != wec.None || r.v.readBlocks(buf, start) == nil) && r.v.media.WriteScratch(buf, metadata.Place(p.Slot)) == nil
		r.v.counts.ssdWrites.Add(int64(len(buf) / blockSize))
		r.mu.Lock()
		r.lists.Pulled(p, copied)
		r.mu.Unlock()
		worked = true
	}
	return worked
}
