package writecache

import (
	"iter"

	"stld/conf"
	"stld/internal/extent"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/policy"
	"stld/stl/internal/space"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
)

// maxFruitless is how many merges in a row a policy may ask for that free nothing. Writes then go to the zones.
const maxFruitless = 8

// Slots is the cache under a paper's policy.
//
// While the cache holds data that does not fit the policy's layout, the policy is
// suspended: that data is moved out, and writes go to the zones.
type Slots struct {
	policy    policy.Policy
	newPolicy func() (policy.Policy, error)
	free      *space.Slots
	tuning    *tuning.Values
	copy      *zonelog.Copy

	// misled says that slots which the policy chose could not be written.
	misled bool
	// stuck says that a write is waiting, and the policy has nothing to clean.
	stuck bool
	// fruitless counts the jobs of the policy since the cache last held other than cached blocks.
	cached    int64
	fruitless int
	pieces    []extent.Extent
	jobs      []cleaner.Job
}

// NewSlots returns the cache of a policy, or says why its settings do not suit. The view lacks only its busy slots.
func NewSlots(settings conf.Cache, view *policy.Cache, slots int, t *tuning.Values) (c *Slots, err error) {
	c = &Slots{free: space.NewSlots(slots), tuning: t}
	view.Busy = c.free.Busy
	c.newPolicy = func() (policy.Policy, error) { return newPolicy(settings, view) }
	c.policy, err = c.newPolicy()
	return c, err
}

// Traits are the policy's.
func (c *Slots) Traits() policy.Traits { return c.policy.Traits() }

// Left implements zonelog.SlotWatcher.
func (c *Slots) Left(e extent.Extent) { c.policy.Left(e) }

// Entered implements zonelog.SlotWatcher.
func (c *Slots) Entered(e extent.Extent) { c.policy.Entered(e) }

// InPlace implements Cache.
func (*Slots) InPlace() bool { return true }

func suspended(tx *zonelog.Tx) bool { return tx.Space().Evicting() }

// Start implements Cache.
func (c *Slots) Start(tx *zonelog.Tx) (err error) {
	tx.UseSlots(c.free, c)
	c.adopt(tx)
	c.copy, err = tx.NewCopy(c.tuning.StepBlocks)
	return err
}

// adopt offers the policy what the cache holds, and has the rest moved out.
func (c *Slots) adopt(tx *zonelog.Tx) {
	for e, segment := range cached(tx) {
		if tx.Salt(segment) == 0 {
			c.free.Take(e)
		}
	}
	for e, segment := range cached(tx) {
		if tx.Salt(segment) != 0 || !c.policy.Adopt(e) {
			tx.Space().Evict(segment)
		}
	}
}

// cached yields what the cache holds, each part with its segment.
func cached(tx *zonelog.Tx) iter.Seq2[extent.Extent, int] {
	return func(yield func(extent.Extent, int) bool) {
		m := tx.Map()
		for band := range m.Bands() {
			if m.Usage(band).Cached == 0 {
				continue
			}
			for e := range m.Range(m.Start(band), m.Start(band+1)) {
				for e.Count > 0 && e.Place.Cached() {
					part, segment := tx.Units().Cut(e)
					if !yield(part, segment) {
						return
					}
					e = e.Skip(part.Count)
				}
			}
		}
	}
}

// correct replaces a policy that has been misled with one that has seen what the cache really holds.
func (c *Slots) correct(tx *zonelog.Tx) error {
	if !c.misled {
		return nil
	}
	if err := tx.Commit(); err != nil { // pending slots would look like another bucket's
		return err
	}
	fresh, err := c.newPolicy()
	if err != nil {
		return err
	}
	c.policy, c.misled = fresh, false
	c.adopt(tx)
	return nil
}

// Load implements Cache.
func (c *Slots) Load(tx *zonelog.Tx) Load {
	stage := wholeBuffer(tx)
	if suspended(tx) {
		return Load{Need: cleaner.Need{Clean: true}, Stage: stage}
	}
	load := c.policy.Load()
	stage.Writes, stage.Blocks = c.tuning.SlotWrites, min(stage.Blocks, max(stage.Blocks/8, (load.Capacity-load.Used)*3/4))
	need := needOf(load)
	_, keepsHot := c.policy.(policy.HotKeeper)
	return Load{Need: need, Untidy: keepsHot || need.Fill > c.tuning.CacheIdle, Stage: stage}
}

// Relieve implements Cache. The policy must not be suspended.
func (c *Slots) Relieve(tx *zonelog.Tx, why Reason) (Job, error) {
	var next policy.Job
	if keeper, keepsHot := c.policy.(policy.HotKeeper); keepsHot && why == Idle {
		next = keeper.Idle(c.tuning.CacheIdle)
	} else {
		next = c.policy.Next(why == Blocked)
	}
	if len(next.Moves) > 0 {
		if err := c.move(tx, next.Moves); err != nil {
			return Job{}, err
		}
		return Job{Done: true}, c.correct(tx)
	}
	c.fruitless++
	if cached := tx.Map().Total().Cached; cached != c.cached {
		c.cached, c.fruitless = cached, 0
	}
	c.jobs = c.jobs[:0]
	for _, band := range next.Bands {
		if c.fruitless <= maxFruitless {
			c.jobs = append(c.jobs, cleaner.Job{Band: band, Keeps: c.policy.Keeps})
		}
	}
	c.stuck = why == Blocked && len(c.jobs) == 0
	return Job{Merge: c.jobs}, nil
}

// Takes is false for a large run that overwrites nothing, too: no policy would gain by caching it.
func (c *Slots) Takes(tx *zonelog.Tx, run extent.Extent, long bool) bool {
	large := int(run.Count) >= tx.Placer().LongBlocks()/32+8
	return !long && (!large || tx.Map().At(run.Start, run.End()) != run)
}

// BeginBatch frees the pending slots if they are a large part of what is left.
func (c *Slots) BeginBatch(tx *zonelog.Tx) error {
	c.fruitless = 0
	load := c.policy.Load()
	if free, pending := load.Capacity-load.Used, c.free.Pending(); 2*pending > free || pending > max(c.tuning.PendingSlots, free/8) {
		return tx.Commit()
	}
	return nil
}

// BeginWrite implements Cache.
func (c *Slots) BeginWrite(tx *zonelog.Tx, blocks int32) {
	if !suspended(tx) {
		c.policy.Request(blocks)
	}
}

// Store implements Cache. It takes nothing if the slots that the policy could use have gone bad, or are not yet its own.
func (c *Slots) Store(tx *zonelog.Tx, w extent.Extent) (int32, error) {
	stuck := c.stuck
	c.stuck = false
	for !stuck && !suspended(tx) {
		if dest, found := c.policy.Place(w.Start, w.Count); found {
			count, err := c.place(tx, w, dest)
			if err != nil {
				return 0, err
			}
			return count, c.correct(tx)
		}
		if c.free.Pending() == 0 {
			return 0, zonelog.CacheFull
		}
		if err := tx.Commit(); err != nil {
			return 0, err
		}
	}
	return 0, nil
}

// place puts the first blocks of a write in the slots that the policy chose, and counts them.
func (c *Slots) place(tx *zonelog.Tx, w, dest extent.Extent) (int32, error) {
	written := dest.Clip(w.Start, w.End())
	if err := c.copyIn(tx, dest.First(int32(w.Start-dest.Start))); err != nil {
		return 0, err
	}
	for at := w.Start; at < written.End(); {
		count, data := tx.FindStaged(at, written.End())
		if stored, err := c.store(tx, dest.Clip(at, at+extent.Block(count)), data); !stored {
			return int32(at - w.Start), err
		}
		at += extent.Block(count)
	}
	return written.Count, c.copyIn(tx, dest.Skip(int32(written.End()-dest.Start)))
}

func (c *Slots) store(tx *zonelog.Tx, dest extent.Extent, data []byte) (bool, error) {
	stored, err := tx.Store(dest, data)
	c.misled = c.misled || !stored
	return stored, err
}

// copyIn copies blocks to free slots from wherever they are: a promotion, or a move within the cache.
// Holes and lost blocks stay as they are.
func (c *Slots) copyIn(tx *zonelog.Tx, dest extent.Extent) error {
	defer tx.End(c.copy)
	for dest.Count > 0 && !c.misled {
		part := dest.First(c.tuning.StepBlocks)
		c.pieces = c.pieces[:0]
		for e := range tx.Map().Range(part.Start, part.End()) {
			if e.Place.Stored() && e != part.Clip(e.Start, e.End()) {
				c.pieces = append(c.pieces, e)
			}
		}
		tx.Begin(c.copy, c.pieces, nil)
		if err := tx.ReadAll(c.copy); err != nil {
			return err
		}
		runs := tx.Runs(c.copy, cleaner.Limit{Blocks: part.Count, Extents: int(part.Count)})
		for i := 0; i < len(runs); i++ {
			run := runs[i]
			for ; i+1 < len(runs) && runs[i+1].Start == run.Start+extent.Block(run.Count()); i++ { // they touch in the buffer too
				run.Data = run.Data[:len(run.Data)+len(runs[i+1].Data)]
			}
			if stored, err := c.store(tx, part.Clip(run.Start, run.Start+extent.Block(run.Count())), run.Data); !stored {
				return err
			}
		}
		dest = dest.Skip(part.Count)
	}
	return nil
}

// move carries out a policy's moves within the cache.
func (c *Slots) move(tx *zonelog.Tx, moves []extent.Extent) error {
	m := tx.Map()
	for len(moves) > 0 {
		e, n := moves[0], 1
		for ; n < len(moves) && moves[n].Start == e.End() && moves[n].Place == e.EndPlace() && m.Band(moves[n].Start) == m.Band(e.Start); n++ {
			e.Count += moves[n].Count
		}
		if err := c.copyIn(tx, e); err != nil {
			return err
		}
		moves = moves[n:]
	}
	return nil
}
