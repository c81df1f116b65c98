package recovery

import (
	"bytes"
	"errors"
	"fmt"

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
}

// CheckSteps is how often Check calls progress.
const CheckSteps = 3

// Check holds the superblocks, journal, snapshots, checkpoint and write
// pointers against each other. It writes nothing. Damage goes in the report; an
// error means that there was no volume to check.
func Check(d Disks, store metadata.Store, progress func(step string)) (Report, error) {
	r := Report{Problems: []string{}, Notes: []string{}, InDoubt: []Range{}}
	progress("the disk and Badger")
	s, err := Salvage(d, store)
	if errors.Is(err, ErrCorrupt) {
		r.Problems = append(r.Problems, err.Error())
		return r, nil
	} else if err != nil {
		return r, err
	}
	r.Volume, r.SizeBytes, r.LastRecord = s.Volume.String(), int64(s.Map.Blocks())*blockSize, s.Mark.Seq
	r.Extents, _ = s.Map.Size()
	if s.Refusal != nil {
		r.Problems = append(r.Problems, s.Refusal.Error())
	}
	for _, damage := range s.Damage {
		r.Problems = append(r.Problems, damage+". Nothing is lost by that, and the next start mends it")
	}
	if !s.Sealed {
		r.Notes = append(r.Notes, "the volume was not closed cleanly. The next start replays its journal")
	}

	progress("the disk alone")
	if s.Rebuilt != nil {
		r.Notes = append(r.Notes, fmt.Sprintf("Badger's folder cannot be used (%v). The next start rebuilds it from the disk", s.Rebuilt))
	} else if loaded := s.Map; s.selfHeld {
		if err := s.fromSnapshot(); err != nil {
			r.Problems = append(r.Problems, err.Error())
		} else if !sameMap(loaded, s.Map) {
			r.Problems = append(r.Problems, "Badger's folder and the disk give different maps. Delete the folder: the next start rebuilds it")
		}
	}

	progress("write pointers")
	for _, ruin := range s.Ruins() {
		ruin.Apply(s.Map, func(e metadata.Extent) { s.Map.Set(e, nil) }, s.Map.SetHome)
		r.Problems = append(r.Problems, fmt.Sprintf("zone %d no longer holds band %d: it is offline, or something else reset it", ruin.Zone, ruin.Band))
	}
	r.listLost(s)
	r.Sound = len(r.Problems) == 0
	return r, nil
}

func (r *Report) listLost(s *State) {
	for _, w := range s.Carried {
		s.Map.Set(metadata.Extent{Start: w.Start, Count: int32(len(w.Data) / blockSize), Place: metadata.AtHome}, nil)
	}
	for e := range s.Map.Range(0, s.Map.Blocks()) {
		if e.Place != metadata.Lost {
			continue
		}
		lost, n := Range{int64(e.Start) * blockSize, int64(e.Count) * blockSize}, len(r.InDoubt)
		r.InDoubtBytes += lost.LengthBytes
		if n > 0 && r.InDoubt[n-1].OffsetBytes+r.InDoubt[n-1].LengthBytes == lost.OffsetBytes {
			r.InDoubt[n-1].LengthBytes += lost.LengthBytes
		} else if n < maxReportRanges {
			r.InDoubt = append(r.InDoubt, lost)
		}
	}
	if r.InDoubtBytes > 0 {
		r.Problems = append(r.Problems, fmt.Sprintf("%d bytes are lost or in doubt, and give EIO. Restore them from a backup", r.InDoubtBytes))
	}
}

func sameMap(a, b *metadata.Map) bool {
	var pageA, pageB []byte
	for page := range a.Pages() {
		if pageA, pageB = a.TakePage(pageA[:0], page), b.TakePage(pageB[:0], page); !bytes.Equal(pageA, pageB) {
			return false
		}
	}
	return true
}
