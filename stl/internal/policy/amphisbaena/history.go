package amphisbaena

import "stld/internal/extent"

// past is what the history knows of a block that is not in the HFB.
type past uint8

const (
	unknown past = iota
	shadow       // it was written cold, to the LFB
	ghost        // it was evicted from the HFB
)

const (
	ways        = 4
	recordBytes = 4
	timeMask    = 1<<15 - 1
	ghostBit    = 1 << 15
	// Neighbouring blocks have neighbouring sets, so that a long write misses the CPU's cache seldom.
	neighbours = 16
)

// record is a block's fingerprint, which is never 0, and the low bits of the time of its last write.
type record struct{ fingerprint, timeAndGhost uint16 }

// history remembers a bounded number of ghosts and shadows. Each set has its newest record first, and
// forgets the oldest. It takes about one unknown block in 16,000 for one that it knows.
type history [][ways]record

func newHistory(records int) history { return make(history, max(1, records/ways)) }

func (h history) locate(b extent.Block) (set *[ways]record, fingerprint uint16) {
	hash := extent.Mix(uint64(b / neighbours))
	return &h[(hash>>16+uint64(b%neighbours))%uint64(len(h))], max(1, uint16(hash)+uint16(b%neighbours))
}

// add remembers a block that it does not know.
func (h history) add(b extent.Block, as past, time int64) {
	set, fingerprint := h.locate(b)
	copy(set[1:], set[:])
	set[0] = record{fingerprint, uint16(time & timeMask)}
	if as == ghost {
		set[0].timeAndGhost |= ghostBit
	}
}

// find knows only blocks that were written from one time on, up to now.
func (h history) find(b extent.Block, since, now int64) past {
	set, fingerprint := h.locate(b)
	for _, r := range set {
		switch {
		case r.fingerprint != fingerprint || (now-int64(r.timeAndGhost))&timeMask > now-since:
		case r.timeAndGhost&ghostBit != 0:
			return ghost
		default:
			return shadow
		}
	}
	return unknown
}

func (h history) forget(b extent.Block) {
	set, fingerprint := h.locate(b)
	for i := ways - 1; i >= 0; i-- {
		if set[i].fingerprint == fingerprint {
			copy(set[i:], set[i+1:])
			set[ways-1] = record{}
		}
	}
}
