// Package cleaner decides what to move next, as a list of extents. Compacting a
// unit frees space. Merging a band frees the map's memory, and saves later reads
// their seeks. It does no I/O, and changes neither the map nor the space.
package cleaner

import (
	"stld/internal/extent"
	"stld/zbd"
)

// The cleaner's own estimate of a disk, for the length of a step and for pacing.
const (
	SeekSeconds  = 0.008
	BlockSeconds = zbd.BlockSize / 200e6
	// PieceSeconds is the transfer of 1 MiB.
	PieceSeconds = 256 * BlockSeconds
	// maxReadSeconds bounds the reads of one step.
	maxReadSeconds = 0.3
)

// ReadSeconds estimates the read of an extent that follows that of another.
func ReadSeconds(before, e extent.Extent) float64 {
	reach := SeekSeconds
	if before.Near(e) {
		reach = float64(e.Place-before.EndPlace()) * BlockSeconds
	}
	return reach + float64(e.Count)*BlockSeconds
}

// Limit bounds a step.
type Limit struct {
	Blocks  int32
	Extents int
}

// step collects extents up to a limit.
type step struct {
	left    Limit
	seconds float64
	extents []extent.Extent
}

func (s *step) begin(limit Limit) { s.left, s.seconds, s.extents = limit, 0, s.extents[:0] }

func (s *step) full() bool {
	return s.left.Blocks == 0 || s.left.Extents == 0 || s.seconds >= maxReadSeconds
}

// add takes as much of e as fits, and returns that.
func (s *step) add(e extent.Extent) extent.Extent {
	e = e.First(s.left.Blocks)
	s.left.Blocks -= e.Count
	s.left.Extents--
	s.extents = append(s.extents, e)
	return e
}
