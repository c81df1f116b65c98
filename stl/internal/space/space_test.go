package space

import (
	"testing"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/stl/internal/mediatest"
)

func TestAUnitIsFreeOnlyAfterSettle(t *testing.T) {
	media, _ := mediatest.New(t, 8, 20, ondisk.FormatOptions{})
	s := New(&media.Units, true)
	s.Offer(9, -1)
	zone := s.Take(&s.Zones, 20, func(int) bool { return false })
	e := extent.Extent{Count: 5, Place: media.Units.Place(zone)}
	s.Add(e)
	if s.Remove(e); zone != 9 || s.State(zone) != Open {
		t.Fatal("an open zone was given up")
	}
	s.Add(e)
	s.Close(zone)
	if s.Remove(e.First(4)); s.State(zone) != Closed || s.Zones.Live != 1 {
		t.Fatalf("%+v", s.Zones)
	}
	if s.Remove(e.Skip(4)); s.Zones.Free != 0 || s.Zones.Spare() != 1 {
		t.Fatalf("%+v", s.Zones)
	}
	if s.Settle(); s.Zones.Free != 1 {
		t.Fatalf("%+v", s.Zones)
	}
	if s.Retire(zone); s.Zones.Spare() != 0 || s.Zones.Size != 0 {
		t.Fatalf("%+v", s.Zones)
	}
}

func TestTheOverflowWaitsForTheDataInItsSlots(t *testing.T) {
	media, _ := mediatest.New(t, 8, 80, ondisk.FormatOptions{})
	s, overflow := New(&media.Units, true), media.Units.Zones
	cached := extent.Extent{Count: 1, Place: extent.Place(media.OverflowSlot + 40)}
	segment, _ := media.Units.Of(cached.Place)
	s.Add(cached)
	s.Offer(overflow, -1)
	s.Evict(segment)
	if s.Settle(); s.Zones.Free != 0 {
		t.Fatal("it is handed out over cached data")
	}
	if s.Remove(cached); s.Zones.Free != 0 || !s.Evicting() {
		t.Fatal("it is handed out before a commit")
	}
	if s.Settle(); s.Zones.Free != 1 || s.Evicting() {
		t.Fatalf("%+v", s.Zones)
	}
}
