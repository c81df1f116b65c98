package stl

import (
	"fmt"
	"hash/crc32"
	"sync"

	"stld/conf"
	"stld/internal/extent"
	"stld/internal/ondisk"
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
	settings    conf.ReadCache
	span        policy.Span
	line        int32
	memoryBytes int64

	mu    sync.Mutex // taken after Volume.mu
	lists *wec.Cache
	ram   []byte
	// sums has the checksum of each line on the cache device.
	sums []uint32

	lines sync.Pool // of *[]byte, one for each read of the cache device that is running

	pullMu  sync.Mutex
	pullBuf []byte
}

// planReadCache takes the read cache's slots from the end of main.
func planReadCache(settings conf.ReadCache, layout *ondisk.Layout, main *policy.Span, memoryBytes int64) (*readCache, error) {
	slots := int(settings.SizeBytes / blockSize)
	if limit := min(layout.DeviceSlots, main.Len()) * 7 / 8; slots > limit {
		return nil, fmt.Errorf("a read cache of %d MiB leaves too little of the cache device for writes. Lower read_cache.size to %d MiB, or use a larger device",
			settings.SizeBytes>>20, limit*blockSize>>20)
	}
	r := &readCache{settings: settings, span: policy.Span{From: main.To - slots, To: main.To}}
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
func (r *readCache) start(v *Volume) *readCache {
	r.v, r.sums = v, make([]uint32, r.span.Len()/int(r.line)+1)
	var slots []int32
	for slot := r.span.To - int(r.line); slot >= r.span.From; slot -= int(r.line) {
		used := false
		v.table.units.Parts(extent.Extent{Count: r.line, Place: extent.Place(slot)}, func(_ extent.Extent, segment int) { used = used || v.space.Live(segment) > 0 })
		if !used {
			slots = append(slots, int32(slot))
		}
	}
	settings := r.settings
	pages := int(settings.RAMBytes / blockSize / int64(r.line))
	r.lists = wec.New(settings, slots, pages, int64(r.v.table.extents.Blocks())/int64(r.line)+1)
	r.ram, r.pullBuf = make([]byte, pages*int(r.line)*blockSize), zbd.Buffer(int(r.line)*blockSize)
	r.lines.New = func() any { return new(zbd.Buffer(int(r.line) * blockSize)) }
	return r
}

func (r *readCache) sumOf(slot int) *uint32 { return &r.sums[(slot-r.span.From)/int(r.line)] }

func (r *readCache) checksum(line []byte) uint32 {
	if r.v.hollow {
		return 0
	}
	return crc32.ChecksumIEEE(line)
}

func (r *readCache) lineOf(b extent.Block) extent.Block { return b / extent.Block(r.line) }

func (r *readCache) invalidate(from, to extent.Block) {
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
	piece
	slot   int // of the line, or wec.None
	ticket wec.Ticket
	served bool
}

func (r *readCache) read(p []byte, first extent.Block) error {
	var room [roundLines]lookup
	for at, end := first, first+extent.Block(len(p)/blockSize); at < end; {
		round := r.lookUp(room[:0], p, first, at, end)
		r.readSlots(round, p)
		for i := 0; i < len(round); i++ {
			if miss := round[i].piece; !round[i].served {
				for ; i+1 < len(round) && !round[i+1].served; i++ {
					miss.Count += round[i+1].Count
				}
				if err := r.v.readBlocks(miss.in(p), miss.Start); err != nil {
					return err
				}
			}
		}
		r.mu.Lock()
		for _, l := range round {
			if !l.served && l.Count == r.line {
				if page := r.lists.Loaded(l.ticket); page != wec.None {
					r.v.copy(blocksOf(r.ram, int32(page)*r.line, r.line), l.in(p))
				}
			}
		}
		r.mu.Unlock()
		at = round[len(round)-1].End()
	}
	return nil
}

// lookUp fills round with the lines from block at on, and serves those that are in RAM.
func (r *readCache) lookUp(round []lookup, p []byte, first, at, end extent.Block) []lookup {
	r.mu.Lock()
	defer r.mu.Unlock()
	for at < end && len(round) < cap(round) {
		inside := int32(at % extent.Block(r.line))
		ticket, page, slot := r.lists.Read(r.lineOf(at))
		l := lookup{piece{Extent: extent.Extent{Start: at, Count: min(r.line-inside, int32(end-at))}, at: int32(at - first)}, slot, ticket, page != wec.None}
		if l.served {
			r.v.copy(l.in(p), blocksOf(r.ram, int32(page)*r.line+inside, l.Count))
			r.v.counts.ramHits.Add(int64(l.Count))
		}
		r.v.counts.readLookups.Add(int64(l.Count))
		round, at = append(round, l), l.End()
	}
	return round
}

// readSlots serves the lines that are on the cache device. One that fails, is damaged, or
// loses its slot while it is read, becomes a miss.
func (r *readCache) readSlots(round []lookup, p []byte) {
	for i := range round {
		l := &round[i]
		if l.served || l.slot == wec.None {
			continue
		}
		line := r.lines.Get().(*[]byte)
		if r.v.media.ReadSlots(*line, l.slot) == nil {
			sum := r.checksum(*line)
			r.mu.Lock()
			valid := r.lists.Valid(l.ticket)
			l.served = valid && sum == *r.sumOf(l.slot)
			if valid && !l.served {
				r.lists.Invalidate(r.lineOf(l.Start), r.lineOf(l.Start)+1)
			}
			r.mu.Unlock()
		}
		if l.served {
			r.v.copy(l.in(p), blocksOf(*line, int32(l.Start%extent.Block(r.line)), l.Count))
			r.v.counts.ssdHits.Add(int64(l.Count))
		}
		r.lines.Put(line)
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
			r.v.copy(r.pullBuf, blocksOf(r.ram, int32(p.Page)*r.line, r.line))
		}
		r.mu.Unlock()
		if !ok {
			break
		}
		start := p.Block * extent.Block(r.line)
		buf := blocksOf(r.pullBuf, 0, int32(min(extent.Block(r.line), r.v.table.extents.Blocks()-start)))
		copied := (p.Page != wec.None || r.v.readBlocks(buf, start) == nil) && r.v.media.WriteScratch(r.pullBuf, p.Slot) == nil
		r.v.counts.ssdWrites.Add(int64(len(buf) / blockSize))
		sum := r.checksum(r.pullBuf)
		r.mu.Lock()
		*r.sumOf(p.Slot) = sum
		r.lists.Pulled(p, copied)
		r.mu.Unlock()
		worked = true
	}
	return worked
}
