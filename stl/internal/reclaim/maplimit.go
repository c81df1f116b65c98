package reclaim

import (
	"errors"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/cleaner"
	"stld/stl/internal/policy"
	"stld/stl/internal/tuning"
	"stld/stl/internal/zonelog"
)

// MapLimit bounds the map: by memory, by what a snapshot holds, and by the seeks of a scan.
type MapLimit struct {
	Bytes int64
	// The map may have Seeks extents that cost a read a seek, or one for each PieceBlocks of data if that is more.
	Seeks, PieceBlocks int64
	// SnapshotBytes is the most that may ever be committed.
	SnapshotBytes int64
}

// NewMapLimit leaves space in the snapshots for the notes of some segments of the cache.
func NewMapLimit(layout *ondisk.Layout, cacheSegments int, memoryBytes int64, t *tuning.Values) *MapLimit {
	// A step may add extents before the limit is looked at again.
	snapshot := layout.MapBytes - int64(cacheSegments)*ondisk.NoteBytes
	snapshot -= min(snapshot/4, snapshot/32+256<<10)
	seeks := max(t.MinSeeks, int64(layout.Bands)*int64(layout.BandBlocks)/t.SeekVolumeBlocks)
	return &MapLimit{Bytes: max(memoryBytes, 64<<10), Seeks: seeks, PieceBlocks: t.SeekDataBlocks, SnapshotBytes: snapshot}
}

// mapWatch holds the map to its limit.
type mapWatch struct {
	mapLimit *MapLimit
	mapMarks policy.Marks
	// excess is how many times too large the map may be for now. It is above 1 while one that started too large shrinks.
	excess float64
	// mapArmed says that merges may start.
	mapArmed bool
	jobs     []cleaner.Job
}

// watchMap arms the merges of a map that is too large.
func (r *Reclaimer) watchMap(tx *zonelog.Tx, limit *MapLimit) {
	r.mapLimit, r.mapMarks = limit, policy.Marks{Low: r.tuning.MapLow, High: r.tuning.MapHigh}
	fill := limit.fill(tx.Map())
	r.excess, r.mapArmed = max(1, fill/r.mapMarks.High), fill > 1
}

func (l *MapLimit) snapshotFill(m *extent.Map) float64 {
	return float64(ondisk.SnapshotBytes(m)) / float64(l.SnapshotBytes)
}

func (l *MapLimit) memoryFill(m *extent.Map) float64 {
	return max(float64(m.Bytes())/float64(l.Bytes), l.snapshotFill(m))
}

func (l *MapLimit) fill(m *extent.Map) float64 {
	return max(l.memoryFill(m), float64(m.Total().Seeks)/float64(max(l.Seeks, m.Total().Stored/l.PieceBlocks)))
}

func (r *Reclaimer) mapNeed(tx *zonelog.Tx) cleaner.Need {
	const scale = 1 << 20
	marks, fill := &r.mapMarks, r.mapLimit.fill(tx.Map())
	r.excess = max(1, min(r.excess, fill/marks.Low))
	n := cleaner.Need{Clean: marks.Load(int(fill*scale), scale).Clean && r.mapArmed, Fill: min(1, fill)}
	if n.Clean {
		n.Pressure = min(max((fill/r.excess-marks.High)/(1-marks.High), 0), 1)
	} else {
		r.mapArmed = false
	}
	return n
}

// CheckMap returns zonelog.MapFull if a client's change may not make the map grow.
func (r *Reclaimer) CheckMap(tx *zonelog.Tx) error {
	if m := tx.Map(); r.mapLimit.memoryFill(m) >= r.excess || r.mapLimit.snapshotFill(m) >= 1 {
		return zonelog.MapFull
	}
	return nil
}

// relieveMap does one step towards a smaller map, and reports whether there was any to do.
func (r *Reclaimer) relieveMap(tx *zonelog.Tx) (bool, error) {
	if !r.bands.Busy() {
		mayFill := r.mapLimit.memoryFill(tx.Map()) > r.mapMarks.Low
		r.jobs = r.picker.Bands(r.jobs[:0], tx.Map(), mayFill)
		r.PlanMerges(r.jobs)
	}
	if !r.bands.Busy() {
		r.mapArmed = false
		return false, nil
	}
	return true, r.Merge(tx)
}

// guardSnapshot merges if moves that no write asked for have let the map reach the limit of a snapshot. It reports whether it did.
func (r *Reclaimer) guardSnapshot(tx *zonelog.Tx) (bool, error) {
	if r.mapLimit.snapshotFill(tx.Map()) < 1 {
		return false, nil
	}
	return r.relieveMap(tx)
}

// shrinkMap does a step for a change that waits. A map that no merge can shrink may outgrow its memory, but not a snapshot.
func (r *Reclaimer) shrinkMap(tx *zonelog.Tx) error {
	if worked, err := r.relieveMap(tx); worked || err != nil {
		return err
	}
	if r.mapLimit.snapshotFill(tx.Map()) >= 1 {
		return errors.New("the map fills its snapshot, and no merge can shrink it. Copy the data to another disk")
	}
	r.excess = r.mapLimit.memoryFill(tx.Map()) / r.mapMarks.High
	return nil
}
