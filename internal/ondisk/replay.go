package ondisk

import (
	"errors"
	"fmt"
	"slices"

	"stld/internal/extent"
	"stld/metadata"
	"stld/zbd"
)

// State is a volume as its last durable record left it.
type State struct {
	*Media
	// Table is the map in the volume's format. Map is the same as format 2 has it.
	Table  Table
	Map    *extent.Map
	Census Census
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
	// Damage is what was found damaged and has been made up for. Resume repairs it.
	Damage []string
	// TornSector says that the block after the last record cannot be read. Resume writes it again.
	TornSector bool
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
	format2   bool
	reached   uint64 // the highest record of which there is any sign
	unbounded bool   // records after the last whole one are missing, and any block may be out of date
}

type snapshotState struct {
	header
	err error
}

var (
	errAhead       = errors.New("ahead of the journal")
	errNothingLeft = errors.New("its journal and both snapshots are gone")
	errFormat1     = errors.New("it is from before the migration")
)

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
	m, err := newMedia(d)
	if err != nil {
		return nil, err
	}
	return m.salvage(store)
}

func (m *Media) salvage(store metadata.Store) (*State, error) {
	// A process that died may have left writes in the drive's cache, which a power cut would take back.
	if err := m.flushAll(); err != nil { // barrier: the flush at recovery
		return nil, err
	}
	var err error
	if m.Zones, err = zbd.Zones(m.Zoned); err != nil { // that flush may have moved a write pointer
		return nil, fmt.Errorf("reading the zones of %s: %w", m.ZonedName, err)
	}
	if err := m.open(); err != nil {
		return nil, err
	}
	s := &State{Media: m, reader: newReader(&m.super, m.home), Rebuilt: metadata.ErrNoCheckpoint}
	if err := s.survey(); errors.Is(err, errNothingLeft) && store != nil && s.fromCheckpointAlone(store) == nil {
		return s, nil
	} else if err != nil {
		return nil, err
	}
	if err := s.checkLabel(); err != nil {
		return nil, err
	}
	if err := s.load(store); err != nil {
		return nil, err
	}
	if s.reader.outage != nil { // what could not be read may be sound
		return nil, fmt.Errorf("reading the journal of %s: %w", s.ZonedName, s.reader.outage)
	}
	s.noteDamage()
	return s, nil
}

func (s *State) checkLabel() error {
	if !s.OnCache {
		return s.checkStamp(&s.last)
	}
	if s.label.stamp == s.Mark.Seq+1 {
		s.refuseTail(s.label.stamp, "the cache device %s lacks its last record: it is damaged, or out of date", s.CacheName)
	} else if err := s.checkStamp(&s.last); err != nil {
		return err
	}
	return s.checkLabelZonesOwned(&s.last)
}

// load finds the map: from the store's checkpoint if the disk vouches for that, and else from the disk.
func (s *State) load(store metadata.Store) error {
	if store != nil {
		s.Rebuilt = s.fromCheckpoint(store)
	}
	if s.Rebuilt == nil {
		return nil
	}
	ahead := s.Checkpoint
	if err := s.fromSnapshot(); err != nil {
		return err
	}
	if errors.Is(s.Rebuilt, errAhead) {
		s.refuseAhead(store, ahead)
	}
	return nil
}

func (s *State) refuse(format string, args ...any) {
	if s.Refusal == nil {
		s.Refusal = fmt.Errorf("%w. stlctl check lists what is in doubt; stld --salvage serves the rest read-only, and stlctl repair makes it writable again", s.corrupt(format, args...))
	}
}

// refuseTail refuses a journal that once reached a later record than it now has.
func (s *State) refuseTail(reached uint64, format string, args ...any) {
	s.reached, s.unbounded = max(s.reached, reached), true
	s.refuse(format, args...)
}

// survey reads the journal and both snapshots, and finds the last record.
func (s *State) survey() error {
	r := s.reader
	s.index = r.scan()
	for area := range s.snapshots {
		snap := &s.snapshots[area]
		snap.header, snap.err = r.readSnapshot(area, func(*record) error { return nil })
	}
	if a, b := &s.snapshots[0], &s.snapshots[1]; a.err != nil || b.err == nil && (b.Seq > a.Seq || b.Seq == a.Seq && b.Flags&flagFormat2 > a.Flags&flagFormat2) {
		s.newest = 1
	}
	newest := &s.snapshots[s.newest]
	switch n := len(s.index); {
	case n > 0 && (newest.err != nil || s.index[n-1].Seq >= newest.Seq):
		f := s.index[n-1]
		rec, err := r.recordAt(f)
		if err == nil {
			err = s.newTable(rec.Flags&flagFormat2 != 0).Apply(rec.ops)
		}
		if err != nil {
			return s.corrupt("record %d: %v", f.Seq, err)
		}
		s.last, s.lastBands, s.Run = rec.header, rec.bands(&s.super), rec.Run
		s.TornSector = r.unreadable[f.end] && f.end < s.super.journalAt(f.half+1) || r.unreadable[s.super.journalAt(1-f.half)] && newest.Seq == f.Seq
	case newest.err == nil:
		s.last, s.lastBands = newest.header, allBands()
	default:
		return fmt.Errorf("%s %w: %w. Restore it from a backup", s.ZonedName, ErrCorrupt, errors.Join(errNothingLeft, r.outage))
	}
	s.format2 = s.last.Flags&flagFormat2 != 0 || newest.err == nil && newest.Flags&flagFormat2 != 0
	for area := range s.snapshots {
		if snap := &s.snapshots[area]; s.format2 && snap.err == nil && snap.Flags&flagFormat2 == 0 {
			snap.err = errFormat1
		}
	}
	s.Mark, s.Settled, s.Sealed = s.last.mark(), s.last.Settled, s.last.Flags&flagSealed != 0
	s.selfHeld = newest.err == nil && s.index.leads(newest.mark(), s.Mark, s.Mark)
	s.findMissingTail()
	return nil
}

// findMissingTail looks for signs of whole records after the last one.
func (s *State) findMissingTail() {
	// A number in a header that is not whole may itself be damaged, so only one that could follow counts.
	next := s.Mark.Seq + 1
	for s.reader.begun[next+1] {
		next++
	}
	if next > s.Mark.Seq+1 { // a record is begun only after the one before it is durable
		s.refuseTail(next, "its journal is damaged from record %d on", s.Mark.Seq+1)
	}
	for _, snap := range s.snapshots {
		if snap.Seq > s.Mark.Seq && snap.Flags&flagRepair == 0 { // a snapshot is begun only after its record is durable
			s.refuseTail(snap.Seq, "a damaged snapshot shows that its journal once reached record %d, and it ends at %d", snap.Seq, s.Mark.Seq)
		}
	}
	if s.home.condition(s.super.journalAt(0), s.super.journalAt(2)) == zbd.Offline {
		s.refuseTail(s.Mark.Seq, "a zone that holds its journal is offline")
	}
}

func (m *Media) newTable(format2 bool) Table {
	if format2 {
		return Extents{extent.New(m.Bands, m.BandBlocks)}
	}
	return Homes{metadata.NewMap(m.Bands, m.BandBlocks)}
}

func (s *State) fromSnapshot() error {
	s.Table, s.Map, s.Carried, s.Checkpoint = s.newTable(s.format2), nil, nil, metadata.Checkpoint{}
	if s.snapshots[s.newest].err != nil {
		return s.corrupt("neither snapshot is whole, and Badger's folder cannot stand in (%v). Restore it from a backup", s.Rebuilt)
	}
	first, err := s.reader.readSnapshot(s.newest, s.apply)
	if err != nil {
		return s.corrupt("its snapshot: %v", err)
	}
	if err := s.replay(first.mark()); err != nil {
		return err
	}
	return s.Adopt()
}

// Adopt verifies Table, and makes Map and Census follow it.
func (s *State) Adopt() (err error) {
	s.Map, s.Census, err = s.Convert(s.Table)
	return err
}

// replay applies the records after from. A gap is never passed over in silence.
func (s *State) replay(from metadata.Mark) error {
	// A missing record may have carried writes that were never placed. Cleaning may since have moved the
	// older data of their blocks, so what later records say of these bands is not true either.
	var unplaced bandSet
	for _, f := range s.index.after(from.Seq) {
		rec, err := s.reader.recordAt(f)
		if err == nil && !f.follows(from) {
			s.refuse("its journal is broken between records %d and %d", from.Seq, f.Seq)
			bands := rec.changedSince(from.Seq + 1)
			s.doubt(bands)
			if unknown := rec.FirstWrite == 0 && len(rec.writes) == 0; unknown && !s.Sealed || s.Settled < rec.FirstWrite {
				unplaced.join(&bands)
			}
		}
		if err == nil {
			err = s.apply(rec)
		}
		if err != nil {
			return s.corrupt("record %d: %v", f.Seq, err)
		}
		from = f.Mark
	}
	s.giveUp(unplaced)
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
	return s.Table.Apply(r.ops)
}

func carriedBlocks(writes []Write) (n int) {
	for _, w := range writes {
		n += len(w.Data) / blockSize
	}
	return n
}

// doubt gives up the bands that missing records may have changed.
func (s *State) doubt(bands bandSet) {
	s.giveUp(bands)
	s.Carried = slices.DeleteFunc(s.Carried, func(w Write) bool { return bands.has(s.super.group(int(w.Start / metadata.Block(s.BandBlocks)))) })
}

func (s *State) giveUp(bands bandSet) {
	for band := range s.Bands {
		if bands.has(s.super.group(band)) {
			s.Table.giveUp(band)
		}
	}
}

func (s *State) noteDamage() {
	if s.damagedSuper {
		s.Damage = append(s.Damage, "one superblock is damaged, or one copy of a label")
	}
	newest, older := &s.snapshots[s.newest], &s.snapshots[1-s.newest]
	switch {
	case newest.err != nil:
		s.Damage = append(s.Damage, "both snapshots are damaged")
	case newest.Seq < s.last.SnapshotSeq:
		s.Damage = append(s.Damage, "the newest snapshot is damaged")
	case older.err != nil && s.Sealed && !errors.Is(older.err, errFormat1) && older.Flags&flagRepair == 0 && !s.journal().Full(): // else a crash may have cut it short
		s.Damage = append(s.Damage, "the older snapshot is damaged")
	case !s.selfHeld && s.Refusal == nil:
		s.Damage = append(s.Damage, "the journal is damaged before Badger's checkpoint")
	}
}
