package recovery

import (
	"fmt"

	"stld/internal/ondisk"
	"stld/metadata"
)

// MaxOpBytes is the length of the longest change.
const MaxOpBytes = ondisk.MaxOpBytes

// Write is a client's write that a record carries, because its place in the
// cache or in a zone is not yet durable. Writes are numbered in order of arrival.
type Write struct {
	Start metadata.Block
	Data  []byte
}

func innerWrites(writes []Write) []ondisk.Write {
	return convert(writes, func(w Write) ondisk.Write { return ondisk.Write(w) })
}

// Ops is a list of changes to the map, as the journal stores them.
//
// Deprecated: it describes format 1 only. Change a volume through package stl.
type Ops []byte

// Set appends a call of Map.Set.
func (o Ops) Set(e metadata.Extent) Ops { return Ops(ondisk.Ops(o).SetOverride(e)) }

// SetHome appends a call of Map.SetHome.
func (o Ops) SetHome(band int, h metadata.Home) Ops { return Ops(ondisk.Ops(o).SetHome(band, h)) }

// Apply checks the changes and makes them.
func (o Ops) Apply(m *metadata.Map) error { return ondisk.Homes{Map: m}.Apply(ondisk.Ops(o)) }

// Commit is what one record makes durable.
//
// Deprecated: it describes format 1 only. Change a volume through package stl.
type Commit struct {
	Ops Ops
	// Settled is the number of the first write that Ops, and the records before, may not have placed.
	Settled uint64
	// Writes are numbered from FirstWrite. With those of earlier records, they
	// follow on from Settled.
	FirstWrite uint64
	Writes     []Write
	// Sealed says that this is the last record of a run, and that nothing is left out.
	Sealed bool
}

// Journal appends records to a volume. One goroutine at a time may use it, and
// none after it has returned an error.
//
// Deprecated: it writes format 1 only. Change a volume through package stl.
type Journal struct {
	// Hollow leaves data out of records. It is for a device that keeps none.
	Hollow bool

	inner *ondisk.Journal
}

// Resume repairs the Damage and opens the journal for a new run. Map and Carried
// must be as Recover gave them. It may be cut short at any point.
//
// Deprecated: it refuses a volume that has been migrated from format 1. Use stl.Open.
func (s *State) Resume(run uint64) (*Journal, error) {
	if _, old := s.state.Table.(ondisk.Homes); !old {
		return nil, fmt.Errorf("%s %w than a recovery.Journal can write. Open it with stl.Open", s.ZonedName, ErrNewer)
	}
	j, err := s.state.Resume(run)
	if j == nil {
		return nil, err
	}
	return &Journal{inner: j}, err
}

// Mark names the last record.
func (j *Journal) Mark() metadata.Mark { return j.inner.Mark() }

// Room is how many blocks of writes the next record may carry.
func (j *Journal) Room() int { return j.inner.Room() }

// Full reports that Wrap is due. After a Commit with changes it must be asked, and obeyed.
func (j *Journal) Full() bool { return j.inner.Full() }

// Commit appends one record, and returns when it is durable.
func (j *Journal) Commit(c Commit) error {
	j.inner.DryRun = j.Hollow
	return j.inner.Commit(ondisk.Commit{Ops: ondisk.Ops(c.Ops), Settled: c.Settled, FirstWrite: c.FirstWrite, Writes: innerWrites(c.Writes), Sealed: c.Sealed})
}

// Wrap writes a snapshot and moves to the other half. The map must be as of the
// last record, and carried must be the writes that it left unsettled.
func (j *Journal) Wrap(m *metadata.Map, carried []Write) error {
	j.inner.DryRun = j.Hollow
	return j.inner.Wrap(ondisk.Homes{Map: m}, innerWrites(carried))
}

// Holds reports whether the zones have all that some changes say they do.
//
// Deprecated: it describes format 1 only.
func (s *State) Holds(ops Ops) bool { return s.state.Holds(ondisk.Ops(ops)) }

// Ruin is a band that has lost a zone: it went offline, or someone else reset it.
//
// Deprecated: it describes format 1 only. Check lists what is lost.
type Ruin struct {
	Band, Zone int
	// From and To bound the blocks that the zone held. Extents may still override some.
	From, To metadata.Block
	// Home is what the band has left.
	Home metadata.Home
}

// Ruins holds the map against the write pointers from the start.
//
// Deprecated: it describes format 1 only. Check lists what is lost.
func (s *State) Ruins() (ruins []Ruin) {
	for band := range s.Bands {
		h, start := s.Map.Home(band), s.Map.Start(band)
		left, middle := h, start+metadata.Block(h.NextLen)
		if s.inner.Lacks(h.Next, h.NextLen) {
			left.Next, left.NextLen = metadata.NoZone, 0
			ruins = append(ruins, Ruin{band, int(h.Next), start, middle, left})
		}
		if s.inner.Lacks(h.Zone, h.Len) {
			left = metadata.Home{Zone: left.Next, Len: left.NextLen, Next: metadata.NoZone}
			ruins = append(ruins, Ruin{band, int(h.Zone), middle, start + metadata.Block(h.Len), left})
		}
	}
	return ruins
}

// Apply gives up a ruin's blocks and then its zone, through the caller's ways to change m.
func (r Ruin) Apply(m *metadata.Map, set func(metadata.Extent), setHome func(int, metadata.Home)) {
	for at := r.From; at < r.To; {
		e := m.At(at, r.To)
		if at = e.End(); e.Place == metadata.AtHome {
			e.Place = metadata.Lost
			set(e)
		}
	}
	setHome(r.Band, r.Home)
}
