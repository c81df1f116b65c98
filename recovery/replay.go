package recovery

import (
	"errors"
	"fmt"
	"slices"

	"stld/metadata"
)

// State is a volume as its last durable record left it.
type State struct {
	*Media
	Map *metadata.Map
	// Carried are the writes that only the journal holds, numbered from Settled.
	Carried []Write
	Settled uint64
	Mark    metadata.Mark
	// Run is what the last process gave to Resume.
	Run uint64
	// Sealed says that the last process closed the volume with nothing left to write.
	Sealed bool
	// Checkpoint is the one that Map was loaded from, unless Rebuilt says why none was.
	Checkpoint metadata.Checkpoint
	Rebuilt    error
	// Damage is what was found damaged and has been made up for. Resume mends it.
	Damage []string
	// Refusal is why the volume cannot be served as it is. Only Salvage returns a
	// State that has one; its map gives the blocks in doubt as lost.
	Refusal error

	reader    *reader
	index     index
	snapshots [2]snapshotState
	newest    int // of snapshots
	last      header
	lastBands bandSet
	selfHeld  bool // the newest snapshot and the journal give the state, without Badger
}

type snapshotState struct {
	header
	err error
}

var errAhead = errors.New("ahead of the journal")

// Recover finds a volume's state from its checkpoint in store, which may be
// nil, or else from the disk alone. It writes nothing.
func Recover(d Disks, store metadata.Store) (*State, error) {
	s, err := Salvage(d, store)
	if err == nil && s.Refusal != nil {
		return nil, s.Refusal
	}
	return s, err
}

// Salvage is Recover for reading out a volume whose journal is damaged.
func Salvage(d Disks, store metadata.Store) (*State, error) {
	// A process that died may have left writes in the drive's cache, which a power cut would take back.
	if err := (&Media{Disks: d}).flushAll(); err != nil { // barrier: the flush at recovery
		return nil, err
	}
	m, err := openMedia(d)
	if err != nil {
		return nil, err
	}
	s := &State{Media: m, reader: newReader(&m.super, m.home), Rebuilt: metadata.ErrNoCheckpoint}
	if err := s.survey(); err != nil {
		return nil, err
	}
	if s.OnCache && s.label.stamp == s.Mark.Seq+1 {
		s.refuse("the cache device %s lacks its last record: it is damaged, or out of date", s.CacheName)
	} else if err := s.checkStamp(&s.last); err != nil {
		return nil, err
	}
	if store != nil {
		s.Rebuilt = s.fromCheckpoint(store)
	}
	if errors.Is(s.Rebuilt, errAhead) {
		s.refuse("its journal ends at record %d, but Badger's folder saw a later one, so flushed writes are missing. "+
			"If the disk was put back from an older copy on purpose, delete that folder", s.Mark.Seq)
	}
	if s.Rebuilt != nil {
		if err := s.fromSnapshot(); err != nil {
			return nil, err
		}
		if err := s.Verify(); err != nil {
			return nil, err
		}
	}
	s.noteDamage()
	return s, nil
}

func (s *State) corrupt(format string, args ...any) error {
	return fmt.Errorf("%s %w: %s", s.ZonedName, ErrCorrupt, fmt.Sprintf(format, args...))
}

func (s *State) refuse(format string, args ...any) {
	if s.Refusal == nil {
		s.Refusal = fmt.Errorf("%w. stlctl check lists what is in doubt, and stld --salvage serves the rest read-only", s.corrupt(format, args...))
	}
}

// survey reads the journal and both snapshots, and finds the last record.
func (s *State) survey() error {
	r := s.reader
	s.index = r.scan()
	for area := range s.snapshots {
		snap := &s.snapshots[area]
		snap.header, snap.err = r.readSnapshot(area, func(*record) error { return nil })
	}
	if a, b := &s.snapshots[0], &s.snapshots[1]; a.err != nil || b.err == nil && b.Seq > a.Seq {
		s.newest = 1
	}
	newest := &s.snapshots[s.newest]
	switch n := len(s.index); {
	case n > 0 && (newest.err != nil || s.index[n-1].Seq >= newest.Seq):
		f := s.index[n-1]
		rec, err := r.recordAt(f)
		if err == nil {
			err = rec.ops.Apply(s.newMap())
		}
		if err != nil {
			return s.corrupt("record %d: %v", f.Seq, err)
		}
		s.last, s.lastBands, s.Run = rec.header, rec.bands(&s.super), rec.Run
		if r.unreadable[f.end] && f.end < s.super.journalAt(f.half+1) || r.unreadable[s.super.journalAt(1-f.half)] && newest.Seq == f.Seq {
			s.refuse("the block after record %d of its journal cannot be read, and may hold a flushed record", f.Seq)
		}
	case newest.err == nil:
		s.last, s.lastBands = newest.header, allBands()
	default:
		return s.corrupt("its journal and both snapshots are gone. Restore it from a backup")
	}
	s.Mark, s.Settled, s.Sealed = s.last.mark(), s.last.Settled, s.last.Flags&flagSealed != 0
	s.selfHeld = newest.err == nil && s.index.leads(newest.mark(), s.Mark, s.Mark)
	if r.begun[s.Mark.Seq+2] { // a record is begun only after the one before it is durable
		s.refuse("its journal is damaged from record %d on", s.Mark.Seq+1)
	}
	for _, snap := range s.snapshots {
		if snap.Seq > s.Mark.Seq { // a snapshot is begun only after its record is durable
			s.refuse("a damaged snapshot shows that its journal once reached record %d, and it ends at %d", snap.Seq, s.Mark.Seq)
		}
	}
	return nil
}

func (s *State) newMap() *metadata.Map { return metadata.NewMap(s.Bands, s.BandBlocks) }

func (s *State) fromCheckpoint(store metadata.Store) error {
	s.Map = s.newMap()
	err := store.Load(func(c metadata.Checkpoint) error {
		s.Checkpoint = c
		switch {
		case c.Volume != s.Volume:
			return fmt.Errorf("it belongs to another volume, %s", ID(c.Volume))
		case c.Upto.Seq > s.Mark.Seq:
			return errAhead
		case c.From.Seq == 0:
			return errors.New("its first checkpoint was never finished")
		case !s.index.leads(c.From, c.Upto, s.Mark):
			return fmt.Errorf("it is stale: the journal does not lead on from its record %d", c.From.Seq)
		}
		return nil
	}, func(p metadata.Page) error { return s.Map.LoadPage(p.Number, p.Data) })
	if err == nil {
		err = s.replay(s.Checkpoint.From)
	}
	if err == nil {
		err = s.Verify()
	}
	return err
}

func (s *State) fromSnapshot() error {
	s.Map, s.Carried, s.Checkpoint = s.newMap(), nil, metadata.Checkpoint{}
	if s.snapshots[s.newest].err != nil {
		return s.corrupt("neither snapshot is whole, and Badger's folder cannot stand in (%v). Restore it from a backup", s.Rebuilt)
	}
	first, err := s.reader.readSnapshot(s.newest, s.apply)
	if err != nil {
		return s.corrupt("its snapshot: %v", err)
	}
	return s.replay(first.mark())
}

// replay applies the records after from. A gap is never passed over in silence.
func (s *State) replay(from metadata.Mark) error {
	for _, f := range s.index.after(from.Seq) {
		rec, err := s.reader.recordAt(f)
		if err == nil && !f.follows(from) {
			s.refuse("its journal is broken between records %d and %d", from.Seq, f.Seq)
			s.doubt(rec.changedSince(from.Seq + 1))
		}
		if err == nil {
			err = s.apply(rec)
		}
		if err != nil {
			return s.corrupt("record %d: %v", f.Seq, err)
		}
		from = f.Mark
	}
	return nil
}

func (s *State) apply(r *record) error {
	for i, w := range r.writes {
		number := r.FirstWrite + uint64(i)
		if number < s.Settled {
			continue
		}
		if number != s.Settled+uint64(len(s.Carried)) && s.Refusal == nil {
			return fmt.Errorf("write %d is out of order", number)
		}
		s.Carried = append(s.Carried, Write{w.Start, slices.Clone(w.Data)})
	}
	if len(r.writes) > 0 && carriedBlocks(s.Carried) > s.CarryBlocks {
		return errors.New("it carries too much data")
	}
	return r.ops.Apply(s.Map)
}

func carriedBlocks(writes []Write) (n int) {
	for _, w := range writes {
		n += len(w.Data) / blockSize
	}
	return n
}

// doubt gives up the bands that missing records may have changed. What later records say of them is true again.
func (s *State) doubt(bands bandSet) {
	for band := range s.Bands {
		if bands.has(s.super.group(band)) {
			s.Map.Set(metadata.Extent{Start: s.Map.Start(band), Count: s.BandBlocks, Place: metadata.Lost}, nil)
			s.Map.SetHome(band, metadata.Homeless())
		}
	}
	s.Carried = slices.DeleteFunc(s.Carried, func(w Write) bool { return bands.has(s.super.group(s.Map.Band(w.Start))) })
}

func (s *State) noteDamage() {
	if s.staleSuper {
		s.Damage = append(s.Damage, "one superblock is damaged or out of date")
	}
	newest, older := &s.snapshots[s.newest], &s.snapshots[1-s.newest]
	switch {
	case newest.err != nil:
		s.Damage = append(s.Damage, "both snapshots are damaged")
	case newest.Seq < s.last.SnapshotSeq:
		s.Damage = append(s.Damage, "the newest snapshot is damaged")
	case older.err != nil && s.Sealed && !s.journal().Full(): // else a crash may have cut it short
		s.Damage = append(s.Damage, "the older snapshot is damaged")
	case !s.selfHeld && s.Refusal == nil:
		s.Damage = append(s.Damage, "the journal is damaged before Badger's checkpoint")
	}
}
