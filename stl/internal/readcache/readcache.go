// Package readcache keeps copies of what is read, in RAM and at the end of the cache device.
package readcache

import (
	"fmt"
	"hash/crc32"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/policy"
	"stld/stl/internal/policy/wec"
	"stld/zbd"
)

// lookupBlocks is how much a read looks up at once; pullBlocks, about how much one step pulls.
const lookupBlocks, pullBlocks = 256, 256

const blockSize = zbd.BlockSize

// Source is the volume behind the cache.
type Source interface {
	Read(p []byte, first extent.Block) error
}

// Device has the cache's slots.
type Device interface {
	ReadSlots(p []byte, slot int) error
	WriteScratch(p []byte, slot int) error
}

// Counts are in blocks: those looked up, found in RAM, found on the cache device, and written to it.
type Counts struct{ Lookups, RAMHits, SSDHits, SSDWrites atomic.Int64 }

// Cache starts empty, and the map knows nothing of it. It may be used from many goroutines.
type Cache struct {
	Counts Counts

	source Source
	device Device
	dryRun bool
	logger zerolog.Logger
	// failure is the write that made the cache give up its device.
	failure  atomic.Pointer[error]
	settings conf.ReadCache
	span     policy.Span
	plan     wec.Plan

	mu    sync.Mutex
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

// New takes the read cache's slots from the end of main. Its tables take a third of the memory, or half if they must.
func New(settings conf.ReadCache, layout *ondisk.Layout, main *policy.Span, memoryBytes int64) (*Cache, error) {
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
	r := &Cache{settings: settings, span: policy.Span{From: main.To - slots, To: main.To}, plan: plan}
	main.To = r.span.From
	return r, nil
}

// MemoryBytes is what its tables take.
func (r *Cache) MemoryBytes() int64 { return r.plan.MemoryBytes }

// Span is its slots.
func (r *Cache) Span() policy.Span { return r.span }

// LineBlocks is how many blocks it keeps together.
func (r *Cache) LineBlocks() int { return r.plan.LineBlocks }

// Start comes before any read of a volume of some blocks. Unused says which slots hold no writes from a run with a smaller read cache.
func (r *Cache) Start(source Source, device Device, blocks extent.Block, unused func(slots extent.Extent) bool, dryRun bool, logger zerolog.Logger) {
	usable := func(place int) bool {
		return unused(extent.Extent{Count: int32(r.plan.LineBlocks), Place: extent.Place(r.slot(place))})
	}
	r.source, r.device, r.dryRun, r.logger = source, device, dryRun, logger
	lineBytes := r.plan.LineBlocks * blockSize
	r.lists = wec.New(r.settings, r.plan, int64(blocks), usable)
	r.ram, r.pullBuf = make([]byte, r.plan.Pages*blockSize), zbd.Buffer(lineBytes)
	r.rounds.New = func() any { return &round{line: zbd.Buffer(lineBytes)} }
}

func (r *Cache) copy(dst, src []byte) {
	if !r.dryRun {
		copy(dst, src)
	}
}

func (r *Cache) slot(place int) int { return r.span.From + place*r.plan.LineBlocks }

func blockAt(p []byte, i int) []byte { return p[i*blockSize:][:blockSize] }

// checksum covers the data and the address of l's blocks, in a buffer of the whole line.
func (r *Cache) checksum(l wec.Line, data []byte) (sum uint32) {
	if r.dryRun {
		return 0
	}
	for i := range l.Blocks.All() {
		sum += uint32(extent.Mix(extent.Mix(uint64(l.Start)+uint64(i)) ^ uint64(crc32.ChecksumIEEE(blockAt(data, i)))))
	}
	return sum
}

// Invalidate forgets blocks that have changed.
func (r *Cache) Invalidate(from, to extent.Block) {
	r.mu.Lock()
	r.lists.Invalidate(from, to)
	r.mu.Unlock()
}

// CountRequest is called for each read of a client. It reports whether Pull has work.
func (r *Cache) CountRequest() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.Failure() == nil && r.lists.Request()
}

// Read implements Source.
func (r *Cache) Read(p []byte, first extent.Block) error {
	if r.Failure() != nil {
		return r.source.Read(p, first)
	}
	buf := r.rounds.Get().(*round)
	defer r.rounds.Put(buf)
	for ; len(p) > 0; first += lookupBlocks {
		part := p[:min(len(p), lookupBlocks*blockSize)]
		r.lookUp(buf, part, first)
		r.readLines(buf, part, first)
		if err := r.readMisses(buf, part, first); err != nil {
			return err
		}
		p = p[len(part):]
	}
	return nil
}

// lookUp finds each block, and serves those that are in RAM.
func (r *Cache) lookUp(buf *round, p []byte, first extent.Block) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.Counts.Lookups.Add(int64(len(p) / blockSize))
	for i := range len(p) / blockSize {
		source := r.lists.Read(first + extent.Block(i))
		buf.sources[i], buf.served[i] = source, source.Page != wec.None
		if buf.served[i] {
			r.copy(blockAt(p, i), blockAt(r.ram, source.Page))
			r.Counts.RAMHits.Add(1)
		}
	}
}

// readLines serves the blocks that are on the cache device. A line that fails, is damaged, or
// loses its place while it is read, becomes a miss.
func (r *Cache) readLines(buf *round, p []byte, first extent.Block) {
	var loaded wec.Line
	var sound bool
	for i := range len(p) / blockSize {
		line := buf.sources[i].Line
		if buf.served[i] || line.Blocks == 0 {
			continue
		}
		if line != loaded {
			loaded, sound = line, r.readLine(line, buf.line)
		}
		if sound {
			r.copy(blockAt(p, i), blockAt(buf.line, int(first-line.Start)+i))
			r.Counts.SSDHits.Add(1)
			buf.served[i] = true
		}
	}
}

func (r *Cache) readLine(l wec.Line, data []byte) (sound bool) {
	from, to := l.Blocks.Bounds()
	err := r.device.ReadSlots(data[from*blockSize:to*blockSize], r.slot(l.Place)+from)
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
func (r *Cache) readMisses(buf *round, p []byte, first extent.Block) error {
	missed := func(i int) bool { return !buf.served[i] }
	return eachRun(len(p)/blockSize, missed, func(from, to int) error {
		if err := r.source.Read(p[from*blockSize:to*blockSize], first+extent.Block(from)); err != nil {
			return err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		for i := from; i < to; i++ {
			if page := r.lists.Loaded(buf.sources[i].Ticket); page != wec.None {
				r.copy(blockAt(r.ram, page), blockAt(p, i))
			}
		}
		return nil
	})
}

// Pull copies some proven blocks to the cache device, and reports whether there were any.
func (r *Cache) Pull() (worked bool) {
	r.pullMu.Lock()
	defer r.pullMu.Unlock()
	pulled := 0
	for pulled < pullBlocks && r.Failure() == nil {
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
func (r *Cache) nextPull() (line wec.Line, inRAM wec.Mask, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	line, ok = r.lists.Pull()
	for i := range line.Blocks.All() {
		if page := r.lists.Page(line.Start + extent.Block(i)); page != wec.None {
			r.copy(blockAt(r.pullBuf, i), blockAt(r.ram, page))
			inRAM |= 1 << i
		}
	}
	return line, inRAM, ok
}

func (r *Cache) copyLine(l wec.Line, inRAM wec.Mask) error {
	in := func(blocks wec.Mask) func(int) bool { return func(i int) bool { return blocks&(1<<i) != 0 } }
	err := eachRun(r.plan.LineBlocks, in(l.Blocks&^inRAM), func(from, to int) error {
		return r.source.Read(r.pullBuf[from*blockSize:to*blockSize], l.Start+extent.Block(from))
	})
	if err != nil {
		return err
	}
	return eachRun(r.plan.LineBlocks, in(l.Blocks), func(from, to int) error {
		r.Counts.SSDWrites.Add(int64(to - from))
		err := r.device.WriteScratch(r.pullBuf[from*blockSize:to*blockSize], r.slot(l.Place)+from)
		if err != nil { // it has been tried for long, and every further line would be too
			r.failure.Store(&err)
			r.logger.Warn().Err(err).Msg("the cache device takes no writes, so the read cache is off until stld is restarted")
		}
		return err
	})
}

// Failure is why the cache has been dropped, or nil. Reads then pass it by.
func (r *Cache) Failure() error {
	if err := r.failure.Load(); err != nil {
		return *err
	}
	return nil
}
