package space

import (
	"testing"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
)

const oldZone, youngZone, zoneBlocks = 10, 11, mediatest.ZoneBlocks

// churn has a zone of old data, and one that is written anew in each round. Die ends a round, and must leave that one empty.
func churn(t *testing.T, die func(s *Space, old, young extent.Extent)) *Space {
	state, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	s := New(&state.Units, false)
	old := extent.Extent{Count: zoneBlocks, Place: state.Units.Place(oldZone)}
	young := extent.Extent{Count: zoneBlocks, Place: state.Units.Place(youngZone)}
	s.Add(old)
	if risk := s.Risk(oldZone); risk != 1 {
		t.Fatalf("with nothing known the risk is %v", risk)
	}
	s.Tick(1 << 20)
	for range 500 {
		s.Add(young)
		s.Tick(8)
		die(s, old, young)
	}
	s.Add(young)
	return s
}

func TestOldDataIsSaferWhereDataDiesYoung(t *testing.T) {
	s := churn(t, func(s *Space, _, young extent.Extent) { s.Remove(young) })
	if old, young := s.Risk(oldZone), s.Risk(youngZone); old > 0.1 || young < 1.5 {
		t.Errorf("the risk of old data is %v, and of young %v", old, young)
	}
}

func TestAgeTellsNothingWhereAllDiesAlike(t *testing.T) {
	s := churn(t, func(s *Space, old, young extent.Extent) {
		s.Remove(young)
		s.Remove(old)
		s.Move(oldZone, func() { s.Add(old) })
	})
	if old, young := s.Risk(oldZone), s.Risk(youngZone); min(old, young) < 0.9 || max(old, young) > 1.1 {
		t.Errorf("the risk of old data is %v, and of young %v", old, young)
	}
}

func TestMovedDataKeepsItsAgeAndHasNotDied(t *testing.T) {
	const survivors = 12
	s := churn(t, func(s *Space, old, young extent.Extent) {
		s.Remove(young)
		s.Move(oldZone, func() {
			s.Remove(old)
			s.Add(old)
		})
	})
	s.Move(oldZone, func() { s.Add(extent.Extent{Count: 5, Place: s.layout.Place(survivors)}) })
	if old, moved := s.Risk(oldZone), s.Risk(survivors); old > 0.1 || moved != old {
		t.Errorf("the risk of old data is %v, and after a move %v", old, moved)
	}
}
