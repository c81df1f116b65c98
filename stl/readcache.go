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

// lookupBlocks is how much a read looks up at once; pullBlocks, about how much one step pulls.
const lookupBlocks, pullBlocks = 256, 256

// readCache keeps copies of what is read, in RAM and at the end of the cache
// device. The map knows nothing of it, and it starts empty.
type readCache struct {
	v        *Volume
	settings conf.ReadCache
	span     policy.Span
	plan     wec.Plan

	mu    sync.Mutex // taken after Volume.mu
	lists *wec.Cache
	ram   []byte

	rounds sync.Pool // of *round, one for each read that is running

	pullMu  sync.Mutex
	pullBuf []byte
}

// round is the memory of a read: what it knows of each block, and a line of the cache device.
type round struct {
	sources [lookupBlocks]wec.Source
	served  [lookupBlocks]bool
	line    []byte
}

// planReadCache takes the read cache's slots from the end of main. Its tables take a third of the memory, or half if they must.
func planReadCache(settings conf.ReadCache, layout *ondisk.Layout, main *policy.Span, memoryBytes int64) (*readCache, error) {
	slots, pages := int(settings.SizeBytes/blockSize), int(settings.RAMBytes/blockSize)
	if limit := min(layout.DeviceSlots, main.Len()) * 7 / 8; slots > limit {
		return nil, fmt.Errorf("a read cache of %d MiB leaves too little of the cache device for writes. Lower read_cache.size to %d MiB, or use a larger device",
			settings.SizeBytes>>20, limit*blockSize>>20)
	}
	plan := wec.NewPlan(settings, slots, pages, memoryBytes/3)
	if plan.MemoryBytes > memoryBytes/2 {
		return nil, fmt.Errorf("the tables of a read cache of %d MiB do not fit in half of cache.memory_limit. Raise that to %d MiB, or lower read_cache.size",
			settings.SizeBytes>>20, 2*plan.MemoryBytes>>20+1)
	}
	r := &readCache{settings: settings, span: policy.Span{From: main.To - slots, To: main.To}, plan: plan}
	main.To = r.span.From
	return r, nil
}

// start leaves out slots that hold writes from a run with a smaller read cache.
func (r *readCache) start(v *Volume) *readCache {
	usable := func(place int) bool {
		free, slots := true, extent.Extent{Count: int32(r.plan.LineBlocks), Place: extent.Place(r.slot(place))}
		v.table.units.Parts(slots, func(_ extent.Extent, segment int) { free = free && v.space.Live(segment) == 0 })
		return free
	}
	lineBytes := r.plan.LineBlocks * blockSize
	r.v, r.lists = v, wec.New(r.settings, r.plan, int64(v.table.extents.Blocks()), usable)
	r.ram, r.pullBuf = make([]byte, r.plan.Pages*blockSize), zbd.Buffer(lineBytes)
	r.rounds.New = func() any { return &round{line: zbd.Buffer(lineBytes)} }
	return r
}

func (r *readCache) slot(place int) int { return r.span.From + place*r.plan.LineBlocks }

func blockAt(p []byte, i int) []byte { return blocksOf(p, int32(i), 1) }

// checksum covers the data and the address of l's blocks, in a buffer of the whole line.
func (r *readCache) checksum(l wec.Line, data []byte) (sum uint32) {
	if r.v.hollow {
		return 0
	}
	for i := range l.Blocks.All() {
		sum += uint32(extent.Mix(extent.Mix(uint64(l.Start)+uint64(i)) ^ uint64(crc32.ChecksumIEEE(blockAt(data, i)))))
	}
	return sum
}

func (r *readCache) invalidate(from, to extent.Block) {
	r.mu.Lock()
	r.lists.Invalidate(from, to)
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

func (r *readCache) read(p []byte, first extent.Block) error {
	room := r.rounds.Get().(*round)
	defer r.rounds.Put(room)
	for ; len(p) > 0; first += lookupBlocks {
		part := p[:min(len(p), lookupBlocks*blockSize)]
		r.lookUp(room, part, first)
		r.readLines(room, part, first)
		if err := r.readMisses(room, part, first); err != nil {
			return err
		}
		p = p[len(part):]
	}
	return nil
}

// lookUp finds each block, and serves those that are in RAM.
func (r *readCache) lookUp(room *round, p []byte, first extent.Block) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.v.counts.readLookups.Add(int64(len(p) / blockSize))
	for i := range len(p) / blockSize {
		source := r.lists.Read(first + extent.Block(i))
		room.sources[i], room.served[i] = source, source.Page != wec.None
		if room.served[i] {
			r.v.copy(blockAt(p, i), blockAt(r.ram, source.Page))
			r.v.counts.ramHits.Add(1)
		}
	}
}

// readLines serves the blocks that are on the cache device. A line that fails, is damaged, or
// loses its place while it is read, becomes a miss.
func (r *readCache) readLines(room *round, p []byte, first extent.Block) {
	var loaded wec.Line
	var sound bool
	for i := range len(p) / blockSize {
		line := room.sources[i].Line
		if room.served[i] || line.Blocks == 0 {
			continue
		}
		if line != loaded {
			loaded, sound = line, r.readLine(line, room.line)
		}
		if sound {
			r.v.copy(blockAt(p, i), blockAt(room.line, int(first-line.Start)+i))
			r.v.counts.ssdHits.Add(1)
			room.served[i] = true
		}
	}
}

func (r *readCache) readLine(l wec.Line, data []byte) (sound bool) {
	from, to := l.Blocks.Bounds()
	err := r.v.media.ReadSlots(data[from*blockSize:to*blockSize], r.slot(l.Place)+from)
	if err == nil && r.checksum(l, data) == l.Sum {
		return true
	}
	r.mu.Lock()
	r.lists.Damaged(l)
	r.mu.Unlock()
	return false
}

// eachRun calls do for each run of the numbers below n that are wanted, until it fails.
func eachRun(n int, wanted func(int) bool, do func(from, to int) error) error {
	for from := 0; from < n; from++ {
		to := from
		for to < n && wanted(to) {
			to++
		}
		if to > from {
			if err := do(from, to); err != nil {
				return err
			}
		}
		from = to
	}
	return nil
}

// readMisses reads the rest from the volume, and keeps it in RAM.
func (r *readCache) readMisses(room *round, p []byte, first extent.Block) error {
	missed := func(i int) bool { return !room.served[i] }
	return eachRun(len(p)/blockSize, missed, func(from, to int) error {
		if err := r.v.readBlocks(p[from*blockSize:to*blockSize], first+extent.Block(from)); err != nil {
			return err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		for i := from; i < to; i++ {
			if page := r.lists.Loaded(room.sources[i].Ticket); page != wec.None {
				r.v.copy(blockAt(r.ram, page), blockAt(p, i))
			}
		}
		return nil
	})
}

// pull copies some proven blocks to the cache device, and reports whether there were any.
func (r *readCache) pull() (worked bool) {
	r.pullMu.Lock()
	defer r.pullMu.Unlock()
	pulled := 0
	for pulled < pullBlocks {
		line, inRAM, ok := r.nextPull()
		if !ok {
			break
		}
		pulled += line.Blocks.Len()
		if err := r.copyLine(line, inRAM); err != nil {
			continue // the blocks stay misses
		}
		line.Sum = r.checksum(line, r.pullBuf)
		r.mu.Lock()
		r.lists.Pulled(line)
		r.mu.Unlock()
	}
	return pulled > 0
}

// nextPull puts those blocks of the next pull that are in RAM into pullBuf.
func (r *readCache) nextPull() (line wec.Line, inRAM wec.Mask, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	line, ok = r.lists.Pull()
	for i := range line.Blocks.All() {
		if page := r.lists.Page(line.Start + extent.Block(i)); page != wec.None {
			r.v.copy(blockAt(r.pullBuf, i), blockAt(r.ram, page))
			inRAM |= 1 << i
		}
	}
	return line, inRAM, ok
}

func (r *readCache) copyLine(l wec.Line, inRAM wec.Mask) error {
	in := func(blocks wec.Mask) func(int) bool { return func(i int) bool { return blocks&(1<<i) != 0 } }
	err := eachRun(r.plan.LineBlocks, in(l.Blocks&^inRAM), func(from, to int) error {
		return r.v.readBlocks(r.pullBuf[from*blockSize:to*blockSize], l.Start+extent.Block(from))
	})
	if err != nil {
		return err
	}
	return eachRun(r.plan.LineBlocks, in(l.Blocks), func(from, to int) error {
		r.v.counts.ssdWrites.Add(int64(to - from))
		return r.v.media.WriteScratch(r.pullBuf[from*blockSize:to*blockSize], r.slot(l.Place)+from)
	})
}
