// Package destage moves staged writes to the zones and the cache.
package destage

import (
	"cmp"
	"slices"
	"sort"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/tuning"
	"stld/stl/internal/writecache"
	"stld/stl/internal/zonelog"
)

// Cleaner is what a destager needs of the cleaning.
type Cleaner interface {
	// Wrote is called for each batch, and Changed for each band of it.
	Wrote(tx *zonelog.Tx)
	Changed(band int)
	// Diverts says that large writes too should pass through the cache.
	Diverts(tx *zonelog.Tx) bool
	// CheckMap returns a shortage if the map may not grow.
	CheckMap(tx *zonelog.Tx) error
}

// item is a run of blocks on its way to a target.
type item struct {
	extent.Extent
	data []byte // or nil: it is staged, or a gap
	gap  bool   // a stream has skipped it, and its data is copied along
}

// Destager places one batch of writes at a time. After a zonelog.Shortage the
// batch stays where it is, and the next call, whoever makes it, goes on with it.
type Destager struct {
	cache   writecache.Cache
	cleaner Cleaner
	tuning  *tuning.Values
	gapCopy *zonelog.Copy

	// The batch is the writes below upto, or there is none and that is 0.
	upto  uint64
	batch []extent.Extent // sorted and joined
	taken []bool          // by the cache, for each of batch
	lists [placer.Targets][]item
	// left is what each target has still to get. Those below chained are in their final order.
	left    [placer.Targets][]item
	chained placer.Target
	// The cache has been offered the writes below offered, but for rest.
	offering bool
	offered  uint64
	rest     extent.Extent

	runs      []blockio.Run
	gaps      []extent.Extent
	gapSeeks  int
	hitBlocks int64
}

// New returns the destager of a log.
func New(tx *zonelog.Tx, cache writecache.Cache, cleaner Cleaner, t *tuning.Values) (*Destager, error) {
	gaps, err := tx.NewOptionalCopy(t.StepBlocks)
	return &Destager{cache: cache, cleaner: cleaner, tuning: t, gapCopy: gaps}, err
}

// HitBlocks were written while they were still staged or cached.
func (d *Destager) HitBlocks() int64 { return d.hitBlocks }

// All places every write that is staged now.
func (d *Destager) All(tx *zonelog.Tx) error { return d.Below(tx, tx.Staged().Head()) }

// Half places the older half of a buffer of some size. The newer half gives a stream's late writes time to arrive.
func (d *Destager) Half(tx *zonelog.Tx, size zonelog.StageLimit) error {
	if d.upto > 0 {
		return d.finish(tx)
	}
	s := tx.Staged()
	head, tail := s.Head(), s.Tail()
	upto := min(tail+1, head)
	for upto < head && 2*int(upto-tail) < size.Writes && 2*s.BlocksBetween(tail, upto) < size.Blocks {
		upto++
	}
	return d.Below(tx, upto)
}

// Below places the writes below a number. It takes each block's newest data, even
// if that came later: a flushed block may hold any later version.
func (d *Destager) Below(tx *zonelog.Tx, upto uint64) error {
	for upto > tx.Staged().Tail() {
		if d.upto == 0 {
			d.begin(tx, upto)
		}
		if err := d.finish(tx); err != nil {
			return err
		}
	}
	return nil
}

// begin gives each run of a new batch to a target, or to the cache.
func (d *Destager) begin(tx *zonelog.Tx, upto uint64) {
	s := tx.Staged()
	d.upto, d.batch, d.taken = upto, s.Sorted(d.batch, upto), d.taken[:0]
	d.chained, d.offering, d.offered = 0, false, s.Tail()
	d.hitBlocks += int64(s.BlocksBetween(s.Tail(), upto)) - extent.Blocks(d.batch)
	for target := range d.lists {
		d.lists[target] = d.lists[target][:0]
	}
	d.cleaner.Wrote(tx)
	streamZones, diverts, end := tx.StreamZones(), d.cleaner.Diverts(tx), extent.Block(0)
	for _, run := range d.batch {
		d.account(tx, run)
		decision := tx.Placer().Place(run, streamZones)
		taken := d.cache.Takes(tx, run, decision.Long)
		d.taken = append(d.taken, taken)
		if diverts && !decision.Long {
			decision.Target = placer.Small
		}
		list := &d.lists[decision.Target]
		if from := max(end, run.Start-extent.Block(decision.Gap)); from < run.Start && !d.cache.InPlace() {
			*list = append(*list, item{Extent: extent.Extent{Start: from, Count: int32(run.Start - from), Place: extent.None}, gap: true})
		}
		if !taken {
			*list = append(*list, item{Extent: run})
		}
		end = run.End()
	}
	// A few small blocks are not worth a seek to the cache.
	if small, bulk := &d.lists[placer.Small], &d.lists[placer.Bulk]; blocksOf(*small)*d.tuning.RideShare < blocksOf(*bulk) {
		*bulk, *small = append(*bulk, *small...), (*small)[:0]
		slices.SortFunc(*bulk, func(a, b item) int { return cmp.Compare(a.Start, b.Start) })
	}
}

func blocksOf(items []item) (blocks int64) {
	for _, it := range items {
		blocks += int64(it.Count)
	}
	return blocks
}

// account tells those who plan ahead of a run that a client has written.
func (d *Destager) account(tx *zonelog.Tx, run extent.Extent) {
	m := tx.Map()
	d.cleaner.Changed(m.Band(run.Start))
	tx.Space().Tick(run.Count)
	if m.Usage(m.Band(run.Start)).Cached == 0 {
		return
	}
	for old := range m.Range(run.Start, run.End()) {
		if old.Place.Cached() {
			d.hitBlocks += int64(old.Count)
		}
	}
}

// finish places what is left of the batch.
func (d *Destager) finish(tx *zonelog.Tx) error {
	for target := range placer.Targets {
		if target == d.chained {
			d.left[target] = chain(d.lists[target], tx.LastEnd(target), tx.Staged().Write(d.upto-1).End())
			d.chained++
		}
		if err := d.append(tx, target, &d.left[target]); err != nil {
			return err
		}
	}
	if err := d.offer(tx); err != nil {
		return err
	}
	tx.Unstage(d.upto, d.batch)
	d.upto = 0
	return nil
}

// chain orders a target's items so that a long write which spans batches stays in one piece: first those
// that go on from where the last batch ended, and last those that lead up to the end of the newest write.
func chain(items []item, ended, newest extent.Block) []item {
	around := func(i int) (from, to int) {
		for from = i; from > 0 && items[from-1].End() == items[from].Start; {
			from--
		}
		for to = i + 1; to < len(items) && items[to-1].End() == items[to].Start; {
			to++
		}
		return from, to
	}
	if i := slices.IndexFunc(items, func(it item) bool { return it.End() == newest }); i >= 0 {
		from, to := around(i)
		zonelog.Rotate(items[from:], to-from)
	}
	if i := slices.IndexFunc(items, func(it item) bool { return it.Start == ended }); i >= 0 {
		_, to := around(i)
		zonelog.Rotate(items[:to], i)
	}
	return items
}

// offer shows the cache each write of the batch that it has taken, in order of arrival.
func (d *Destager) offer(tx *zonelog.Tx) error {
	if !d.offering {
		d.offering = true
		if err := d.cache.BeginBatch(tx); err != nil {
			return err
		}
	}
	for {
		if err := d.storeRest(tx); err != nil || d.offered == d.upto {
			return err
		}
		w := tx.Staged().Write(d.offered)
		d.offered++
		if d.taken[sort.Search(len(d.batch), func(i int) bool { return d.batch[i].End() > w.Start })] {
			d.cache.BeginWrite(tx, w.Count)
			d.rest = w
		}
	}
}

// storeRest gives the rest of a write to the cache, or to a zone if that will not have it.
func (d *Destager) storeRest(tx *zonelog.Tx) error {
	for d.rest.Count > 0 {
		if err := d.cleaner.CheckMap(tx); err != nil {
			return err
		}
		count, err := d.cache.Store(tx, d.rest)
		if err != nil {
			return err
		}
		if count == 0 {
			d.left[placer.Bulk], d.rest = []item{{Extent: d.rest}}, extent.Extent{}
			return d.append(tx, placer.Bulk, &d.left[placer.Bulk])
		}
		d.rest = d.rest.Skip(count)
	}
	return nil
}
