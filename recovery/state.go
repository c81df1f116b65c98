package recovery

import (
	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/metadata"
	"stld/zbd"
)

// Media are the devices of a volume whose superblock has been read.
type Media struct {
	Disks
	Layout
	// Zones is the device's report from the start.
	Zones []zbd.Zone

	inner *ondisk.Media
}

// Usable reports whether a zone can take data.
func (m *Media) Usable(zone int) bool { return m.inner.Usable(zone) }

// IsLabel reports whether a zone is kept for the volume's label.
func (m *Media) IsLabel(zone int) bool { return m.inner.IsLabel(zone) }

// SlotsBefore returns how many of the conventional zones' slots lie in the first n of those zones.
func (m *Media) SlotsBefore(n int) int { return m.inner.SlotsBefore(n) }

// ReadSlots reads a run of cache slots as they are stored. It may be called from many goroutines.
func (m *Media) ReadSlots(p []byte, slot metadata.Place) error {
	return m.inner.ReadSlots(p, int(slot))
}

// WriteSlots writes a run of cache slots. It must not run beside a Journal's methods.
func (m *Media) WriteSlots(p []byte, slot metadata.Place) error {
	return m.inner.WriteSlots(p, int(slot))
}

// WriteScratch writes slots whose data need not survive. It may be called from many goroutines.
func (m *Media) WriteScratch(p []byte, slot metadata.Place) error {
	return m.inner.WriteScratch(p, int(slot))
}

// Probe makes sure that the cache device, or else the zoned one, still answers reads at all.
func (m *Media) Probe(cache bool) error { return m.inner.Probe(cache) }

// CanRemoveCache says why the volume cannot part with a cache device, or returns nil.
func (m *Media) CanRemoveCache() error { return m.inner.CanRemoveCache() }

// State is a volume as its last durable record left it.
type State struct {
	*Media
	// Map is the whole map of a volume of format 1. For a later format it has only the blocks that are cached or lost.
	//
	// Deprecated: only in format 1 does a band have a zone of its own. Read the volume through package stl.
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
	// Damage is what was found damaged and has been made up for. The next start repairs it.
	Damage []string
	// Refusal is why the volume cannot be served as it is. Only Salvage returns a
	// State that has one; its map gives the blocks in doubt as lost.
	Refusal error

	state *ondisk.State
}

// Recover finds a volume's state from its checkpoint in store, which may be
// nil, or else from the disk alone. It writes nothing.
func Recover(d Disks, store metadata.Store) (*State, error) {
	s, err := ondisk.Recover(ondisk.Disks(d), store)
	if err != nil {
		return nil, err
	}
	return stateOf(d, s), nil
}

// Salvage is Recover for reading out a volume whose journal is damaged.
func Salvage(d Disks, store metadata.Store) (*State, error) {
	s, err := ondisk.Salvage(ondisk.Disks(d), store)
	if err != nil {
		return nil, err
	}
	return stateOf(d, s), nil
}

func stateOf(d Disks, s *ondisk.State) *State {
	return &State{
		Media: &Media{d, layoutOf(s.Layout), s.Zones, s.Media}, Map: homesOf(s),
		Carried: convert(s.Carried, func(w ondisk.Write) Write { return Write(w) }), Settled: s.Settled, Mark: s.Mark,
		Run: s.Run, Sealed: s.Sealed, Checkpoint: s.Checkpoint, Rebuilt: s.Rebuilt, Damage: s.Damage, Refusal: s.Refusal, state: s,
	}
}

func homesOf(s *ondisk.State) *metadata.Map {
	if homes, old := s.Table.(ondisk.Homes); old {
		return homes.Map
	}
	m := metadata.NewMap(s.Bands, s.BandBlocks)
	for e := range s.Map.All() {
		if e.Place < extent.FirstZoned {
			place := metadata.Lost
			if e.Place.Cached() {
				place = metadata.Place(e.Place)
			}
			m.Set(metadata.Extent{Start: e.Start, Count: e.Count, Place: place}, nil)
		}
	}
	return m
}

// Verify makes sure that the map gives each slot and each zone to one owner at most.
func (s *State) Verify() error {
	_, _, err := s.state.Convert(ondisk.Homes{Map: s.Map})
	return err
}
