package cleaner

import (
	"cmp"
	"iter"
	"slices"

	"stld/internal/extent"
	"stld/internal/ondisk"
)

// Keeper says whether the first count blocks of a cached extent stay where they are.
type Keeper func(extent.Extent) (count int32, keep bool)

// Job is the merge of one band.
type Job struct {
	Band int
	// Fill writes zeros into its holes, so that it ends as one extent.
	Fill bool
	// Keeps is set by a cache policy that is writing the band back.
	Keeps Keeper
	// From and To, if set, are the only part of it to merge.
	From, To extent.Block
}

// Partial reports whether the job is for less than its band.
func (j Job) Partial() bool { return j.To > 0 }

func (j Job) bounds(m *extent.Map) (from, to extent.Block) {
	if j.Partial() {
		return j.From, j.To
	}
	return m.Start(j.Band), m.Start(j.Band + 1)
}

const (
	// longBlocks, 8 MiB: moving an extent of this length would cost more than a thousand reads of it lose by their seek.
	longBlocks = 2048
	// shortBlocks, 256 KiB: shorter extents that lie apart are gathered ahead, in the disk's order.
	shortBlocks = 64
)

// Merge rewrites bands in logical order, one after the other.
type Merge struct {
	jobs    []Job
	started bool
	at, end extent.Block // of the first job
	after   extent.Block
	whole   bool
	rewrite bool
	// gathered is how far Gather has looked, in the first gatheredJobs+1 jobs.
	gathered     extent.Block
	gatheredJobs int
	step         step
}

// Plan lines up jobs in place of those that are left.
func (g *Merge) Plan(jobs []Job) {
	g.jobs, g.started, g.gathered, g.gatheredJobs = append(g.jobs[:0], jobs...), false, 0, -1
}

// Busy reports whether any job is left.
func (g *Merge) Busy() bool { return len(g.jobs) > 0 }

// Progress returns the band under way, or -1, and the share of it that is done.
func (g *Merge) Progress(m *extent.Map) (band int, share float64) {
	if !g.started {
		return -1, 0
	}
	band = g.jobs[0].Band
	return band, float64(g.at-m.Start(band)) / float64(m.BandBlocks())
}

// Start prepares the first job, unless it is under way. A band of at least zoneBlocks is whole: it should get a zone to itself.
// That does not hold for one that is scattered over many zones, as its merge would give none back.
func (g *Merge) Start(m *extent.Map, layout *ondisk.Units, zoneBlocks int32) {
	if g.started {
		return
	}
	job := g.jobs[0]
	g.at, g.end = job.bounds(m)
	g.started = true
	g.whole = !job.Partial() && m.Usage(job.Band).Stored >= int64(zoneBlocks) && (job.Keeps != nil || !scattered(m, layout, job.Band))
	firstLeaving, lastZoned, stored := g.end, g.at, g.at
	for e := range g.moving(m, job, g.at, g.end) {
		if stored = e.End(); e.Place.Cached() {
			firstLeaving = min(firstLeaving, e.Start)
		} else {
			lastZoned = e.End()
		}
	}
	g.end, g.rewrite = stored, lastZoned > g.at
	if job.Keeps != nil && lastZoned <= firstLeaving { // all that leaves the cache lies past the rest
		g.at, g.whole, g.rewrite = min(firstLeaving, g.end), false, false
	}
}

// scattered reports whether no unit holds a third of a band.
func scattered(m *extent.Map, layout *ondisk.Units, band int) bool {
	held, most := map[int]int32{}, int32(0)
	for e := range m.Range(m.Start(band), m.Start(band+1)) {
		layout.Parts(e, func(part extent.Extent, unit int) {
			held[unit] += part.Count
			most = max(most, held[unit])
		})
	}
	return 3*int64(most) < int64(m.BandBlocks())
}

// Whole reports whether the job under way is for a band that should get a zone to itself.
func (g *Merge) Whole() bool { return g.started && g.whole }

// moving yields the stored extents of a range that a job moves.
func (g *Merge) moving(m *extent.Map, job Job, from, to extent.Block) iter.Seq[extent.Extent] {
	leavesLong := job.Keeps == nil && !job.Fill && !g.whole
	return func(yield func(extent.Extent) bool) {
		for e := range m.Range(from, to) {
			if !e.Place.Stored() || leavesLong && e.Count >= longBlocks && !e.Place.Cached() {
				continue
			}
			for e.Count > 0 {
				count, keep := e.Count, false
				if job.Keeps != nil && e.Place.Cached() {
					count, keep = job.Keeps(e)
				}
				if !keep && !yield(e.First(count)) {
					return
				}
				e = e.Skip(count)
			}
		}
	}
}

// NeedsGather reports whether Gather must come before Next.
func (g *Merge) NeedsGather() bool {
	return g.at < g.end && (g.gatheredJobs < 0 || g.gatheredJobs == 0 && g.at >= g.gathered)
}

// Gather appends the short extents that the next steps will need, in the disk's order, up to a number of blocks.
func (g *Merge) Gather(list []extent.Extent, m *extent.Map, blocks int32) []extent.Extent {
gather:
	for i, job := range g.jobs {
		from, to := job.bounds(m)
		if i == 0 {
			from = g.at
		} else if m.Usage(job.Band).Cached > int64(blocks) || slices.ContainsFunc(g.jobs[:i], func(j Job) bool { return j.Band == job.Band }) {
			break
		}
		g.gatheredJobs, g.gathered = i, to
		line := extent.Extent{Place: extent.None} // the last extent of what is read in passing
		for e := range g.moving(m, job, from, g.gathered) {
			switch {
			case e.Count >= min(shortBlocks, m.BandBlocks()/8) || line.Near(e):
				line = e
			case e.Count > blocks:
				g.gathered = e.Start
				break gather
			default:
				list, blocks = append(list, e), blocks-e.Count
			}
		}
	}
	slices.SortFunc(list, func(a, b extent.Extent) int { return cmp.Compare(a.Place, b.Place) })
	return list
}

// Next returns the next extents of the job under way; one whose place is None is a hole to fill. They are
// valid until the next call, which gives them again unless Done comes between. Those that are at hand cost no read.
func (g *Merge) Next(m *extent.Map, limit Limit, atHand func(extent.Extent) bool) []extent.Extent {
	job, end := g.jobs[0], g.end
	if g.gatheredJobs == 0 && g.gathered > g.at {
		end = min(end, g.gathered)
	}
	g.step.begin(limit)
	g.after = g.at
	before := extent.Extent{Place: extent.None}
	for e := range g.moving(m, job, g.at, end) {
		for job.Fill && g.after < e.Start && !g.step.full() {
			between := m.At(g.after, e.Start)
			if between.Place == extent.None {
				between = g.step.add(between)
			}
			g.after = between.End()
		}
		if g.step.full() {
			return g.step.extents
		}
		part := g.step.add(e)
		if !atHand(part) {
			g.step.seconds += ReadSeconds(before, part)
			before = part
		}
		if g.after = part.End(); part.Count < e.Count {
			return g.step.extents
		}
	}
	g.after = max(end, g.at)
	return g.step.extents
}

// Done passes what Next returned.
func (g *Merge) Done() { g.at = g.after }

// Finish ends the job under way if nothing of it is left. It also says whether that moved data that was in a zone.
func (g *Merge) Finish() (job Job, rewrote, finished bool) {
	if !g.started || g.at < g.end {
		return job, false, false
	}
	job = g.jobs[0]
	g.jobs, g.started = slices.Delete(g.jobs, 0, 1), false
	g.gatheredJobs--
	return job, g.rewrite, true
}
