package ondisk

import (
	"errors"
	"fmt"
	"iter"

	"stld/internal/extent"
	"stld/metadata"
)

// maxReportRanges bounds the ranges in a Report.
const maxReportRanges = 10000

// Range is a run of the volume's bytes.
type Range struct {
	OffsetBytes int64 `json:"offset_bytes"`
	LengthBytes int64 `json:"length_bytes"`
}

// Report is what Check found.
type Report struct {
	Sound      bool   `json:"sound"`
	Volume     string `json:"volume"`
	SizeBytes  int64  `json:"size_bytes"`
	LastRecord uint64 `json:"last_record"`
	Extents    int    `json:"extents"`
	// Problems make a volume unsound. Notes do not.
	Problems []string `json:"problems"`
	Notes    []string `json:"notes"`
	// InDoubt is the first 10,000 ranges that cannot be read or trusted; InDoubtBytes counts all.
	InDoubt      []Range `json:"in_doubt"`
	InDoubtBytes int64   `json:"in_doubt_bytes"`
	// Refused says that a start is refused until a repair.
	Refused bool `json:"refused"`
	// MayBeOlder says that the journal's last records are gone, so that any block may be older than was flushed.
	MayBeOlder bool `json:"may_be_older"`
}

// CheckSteps is how often Check calls progress.
const CheckSteps = 3

// Check holds the superblocks, journal, snapshots, checkpoint and write
// pointers against each other. It writes nothing. Damage goes in the report; an
// error means that there was no volume to check.
func Check(d Disks, store metadata.Store, progress func(step string)) (Report, error) {
	progress("the disk and Badger")
	s, err := Salvage(d, store)
	if errors.Is(err, ErrCorrupt) {
		return unreadable(err), nil
	} else if err != nil {
		return Report{}, err
	}

	progress("the disk alone")
	var problem error
	if s.Rebuilt == nil && s.selfHeld {
		problem = s.compareWithSnapshot()
	} else if s.Refusal == nil && s.hasDigest() && s.Map.Digest() != s.last.Part {
		problem = s.corrupt("its map is not the one that its last record describes")
	}
	if s.Map == nil {
		return unreadable(problem), nil
	}

	progress("write pointers")
	r := s.report()
	if problem != nil {
		r.Sound, r.Problems = false, append(r.Problems, problem.Error())
	}
	return r, nil
}

// unreadable is the report of a volume that has no map.
func unreadable(cause error) Report {
	return Report{Problems: []string{cause.Error()}, Notes: []string{}, InDoubt: []Range{}}
}

// report describes the state. It marks what the devices no longer hold as lost in the map.
func (s *State) report() Report {
	r := Report{
		Volume: s.Volume.String(), SizeBytes: int64(s.Map.Blocks()) * blockSize, LastRecord: s.Mark.Seq, Extents: int(s.Map.Total().Extents),
		Problems: []string{}, Notes: []string{}, InDoubt: []Range{}, Refused: s.Refusal != nil, MayBeOlder: s.unbounded,
	}
	for _, problem := range [...]error{errors.Unwrap(s.Refusal), s.Frozen()} { // the refusal without its advice
		if problem != nil {
			r.Problems = append(r.Problems, problem.Error())
		}
	}
	if s.unbounded {
		r.Problems = append(r.Problems, "nothing tells which blocks the missing records changed. Any block may be older than was flushed, or zeros, and give no error")
	}
	for _, damage := range s.Damage {
		r.Problems = append(r.Problems, damage+". Nothing is lost by that, and the next start repairs it")
	}
	note := func(when bool, text string) {
		if when {
			r.Notes = append(r.Notes, text)
		}
	}
	note(!s.Sealed && !r.Refused, "the volume was not closed cleanly. The next start replays its journal")
	note(s.TornSector, "the block after the journal's last record cannot be read, as a power cut may leave it. The next start writes it again")
	note(s.Rebuilt != nil && !r.Refused, fmt.Sprintf("the next start rebuilds Badger's folder, metadata.dir, from the disk (%v)", s.Rebuilt))
	note(!s.format2, "the volume has format 1. The next start that may write migrates it, and copies no data")

	if missing := s.Missing(); len(missing) > 0 {
		r.Problems = append(r.Problems, "zones no longer hold their data: they are offline, or something else reset them")
		for _, e := range missing {
			e.Place = extent.Lost
			s.Map.Set(e, nil)
		}
	}
	r.listLost(s)
	r.Sound = len(r.Problems) == 0
	return r
}

func (r *Report) listLost(s *State) {
	carried := metadata.NewExtents(metadata.Block(s.BandBlocks))
	for _, w := range s.Carried {
		carried.Set(metadata.Extent{Start: w.Start, Count: int32(len(w.Data) / blockSize), Place: metadata.Zeros}, nil)
	}
	accepted := true
	for e := range Lost(s.Map, carried) {
		accepted = accepted && e.Place == extent.WrittenOff
		r.InDoubtBytes += int64(e.Count) * blockSize
		r.InDoubt = AppendRange(r.InDoubt, e)
	}
	switch {
	case !accepted:
		r.Problems = append(r.Problems, fmt.Sprintf("%d bytes are lost or in doubt, and give EIO. Restore them from a backup", r.InDoubtBytes))
	case r.InDoubtBytes > 0:
		r.Notes = append(r.Notes, fmt.Sprintf("stlctl repair gave up %d bytes, which give EIO until they are written again", r.InDoubtBytes))
	}
}

// Lost yields the lost extents of a map, but for the parts that newer writes cover.
func Lost(m *extent.Map, newer *metadata.Extents) iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		for band := range m.Bands() {
			if m.Usage(band).Lost == 0 {
				continue
			}
			for e := range m.Range(m.Start(band), m.Start(band+1)) {
				for at := e.Start; at < e.End() && e.Place.IsLost(); {
					run := newer.At(at, e.End())
					if run.Place == metadata.AtHome && !yield(e.Clip(at, run.End())) {
						return
					}
					at = run.End()
				}
			}
		}
	}
}

// AppendRange adds an extent's bytes to a sorted list, unless that has 10,000 ranges.
func AppendRange(list []Range, e extent.Extent) []Range {
	next, n := Range{int64(e.Start) * blockSize, int64(e.Count) * blockSize}, len(list)
	if n > 0 && list[n-1].OffsetBytes+list[n-1].LengthBytes == next.OffsetBytes {
		list[n-1].LengthBytes += next.LengthBytes
	} else if n < maxReportRanges {
		list = append(list, next)
	}
	return list
}
