package zbd

import (
	"slices"
	"sync"
)

// zoneState is a Condition that tells the two ways of being open apart.
type zoneState uint8

const (
	stateEmpty zoneState = iota
	stateImplicit
	stateExplicit
	stateClosed
	stateFull
	stateCount
)

var stateConditions = [stateCount]Condition{Empty, Opened, Opened, Closed, Full}

// resources is a drive's account of its open and active zones.
type resources struct {
	maxOpen, maxActive int

	mu       sync.Mutex // never held across I/O
	states   []zoneState
	counts   [stateCount]int
	implicit []int // implicitly open zones, oldest first; kept only if maxOpen bounds it
}

func newResources(e Emulation) *resources {
	r := &resources{
		maxOpen: e.MaxOpen, maxActive: e.MaxActive,
		states:   make([]zoneState, e.zones()),
		implicit: make([]int, 0, min(e.MaxOpen, e.zones())),
	}
	r.counts[stateEmpty] = e.zones()
	return r
}

func (r *resources) state(zone int) zoneState {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.states[zone]
}

// set moves a zone to a state that needs nothing which it does not hold.
func (r *resources) set(zone int, to zoneState) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.move(zone, to)
}

// open opens a zone that is not full. At the limit on open zones it closes an
// implicitly open one, as a drive does.
func (r *resources) open(zone int, to zoneState) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	from := r.states[zone]
	if from == to || from == stateExplicit {
		return nil
	}
	open := r.counts[stateImplicit] + r.counts[stateExplicit]
	if from == stateEmpty && r.maxActive > 0 && open+r.counts[stateClosed] >= r.maxActive {
		return refused("zone %d would exceed the limit of %d active zones", zone, r.maxActive)
	}
	if from != stateImplicit && r.maxOpen > 0 && open >= r.maxOpen {
		if len(r.implicit) == 0 {
			return refused("zone %d would exceed the limit of %d open zones", zone, r.maxOpen)
		}
		r.move(r.implicit[0], stateClosed)
	}
	r.move(zone, to)
	return nil
}

func (r *resources) move(zone int, to zoneState) {
	if i := slices.Index(r.implicit, zone); i >= 0 {
		r.implicit = slices.Delete(r.implicit, i, i+1)
	}
	if to == stateImplicit && r.maxOpen > 0 {
		r.implicit = append(r.implicit, zone)
	}
	r.counts[r.states[zone]]--
	r.counts[to]++
	r.states[zone] = to
}
