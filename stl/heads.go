package stl

import (
	"errors"
	"fmt"

	"github.com/rs/zerolog"

	"stld/internal/extent"
	"stld/internal/ondisk"
	"stld/internal/retry"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/space"
	"stld/zbd"
)

// maxFailures is how many units in a row may refuse writes for all of retry.Patience before the volume fails.
const maxFailures = 3

var errNoSpare = errors.New("too many zones have gone bad, and none is spare. Copy the data to another disk")

// heads appends to the open units, and enters what it wrote in the map. It belongs to the turn.
// A unit that cannot be written is retired, and its head is left without one.
type heads struct {
	io     *blockio.IO
	ledger *ledger
	space  *space.Space
	log    zerolog.Logger
	// salt returns that of a unit which is opened now.
	salt func() uint32

	cursors [placer.Heads]*blockio.Cursor
	// announced says that the next record has the unit's salt. Each record repeats it, so that it outlives a damaged one.
	announced [placer.Heads]bool
	ends      [placer.Heads]extent.Block // of the last run
	// Units are taken in turn round the disk, so that the open ones lie near each other.
	nextZone, nextSegment int
	failures              int
	extents               []extent.Extent
}

// room is how many blocks a head takes before it needs another unit.
func (h *heads) room(head placer.Head) int32 {
	if c := h.cursors[head]; c != nil {
		return c.Room()
	}
	return 0
}

// roomiest returns the head with the most room in a zone.
func (h *heads) roomiest(from placer.Head) placer.Head {
	best := from
	for head := from; head < placer.Heads; head++ {
		if h.room(head) > h.room(best) {
			best = head
		}
	}
	return best
}

// open gives a head that has no unit a free one. If that cannot be emptied, the head still has none.
func (h *heads) open(head placer.Head) error {
	pool, next := &h.space.Zones, &h.nextZone
	if head == placer.Small {
		pool, next = &h.space.Segments, &h.nextSegment
	}
	*next = h.space.Take(pool, *next)
	c, err := h.io.Begin(int(head), *next, h.salt())
	if err != nil {
		return h.retire(*next, err)
	}
	h.cursors[head], h.announced[head] = c, false
	return nil
}

// resume gives a head a zone that an earlier run left part-written, if it can be continued.
func (h *heads) resume(head placer.Head, zone int) {
	if c := h.io.Continue(int(head), zone, h.ledger.table.salt(zone)); c != nil {
		h.space.Reopen(zone)
		h.cursors[head] = c
	}
}

// append writes runs, each inside one band. The head must have room for them, and
// the ledger for one change more than there are runs. If it returns false, nothing has changed place.
func (h *heads) append(head placer.Head, runs []blockio.Run) (bool, error) {
	if len(runs) == 0 {
		return true, nil
	}
	c, m := h.cursors[head], h.ledger.table.extents
	place := h.io.Place(c)
	if err := h.io.Append(c, runs); err != nil {
		return false, h.abandon(head, err)
	}
	h.failures = 0
	if !h.announced[head] {
		h.ledger.note(ondisk.SaltNote(c.Unit), c.Salt)
		h.announced[head] = true
	}
	h.extents = h.extents[:0]
	for _, run := range runs {
		e := extent.Extent{Start: run.Start, Count: run.Count(), Place: place}
		if e.Start == m.Start(m.Band(e.Start)) {
			h.extents = append(h.extents, e)
		} else {
			h.extents = extent.Join(h.extents, e)
		}
		place, h.ends[head] = e.EndPlace(), e.End()
	}
	for _, e := range h.extents {
		h.ledger.set(e)
	}
	if c.Room() == 0 {
		h.end(head)
	}
	return true, nil
}

func (h *heads) end(head placer.Head) {
	c := h.cursors[head]
	h.io.End(c)
	h.space.Close(c.Unit)
	h.cursors[head] = nil
}

// close gives up a head's unit, however much room it has left.
func (h *heads) close(head placer.Head) error {
	if err := h.pad(head); err != nil {
		return err
	}
	if h.cursors[head] != nil {
		h.end(head)
	}
	return nil
}

func (h *heads) pad(head placer.Head) error {
	c := h.cursors[head]
	if c == nil {
		return nil
	}
	if err := h.io.Pad(c); err != nil {
		return h.abandon(head, err)
	}
	if c.Room() == 0 {
		h.end(head)
	}
	return nil
}

// padAll sends all that is held back, ahead of a record.
func (h *heads) padAll() error {
	for retired := -1; retired != h.space.Zones.Retired; { // a failure sends a block to another head
		retired = h.space.Zones.Retired
		for head := range placer.Heads {
			if err := h.pad(head); err != nil {
				return err
			}
		}
	}
	clear(h.announced[:])
	return nil
}

// retire takes a unit out of use after a failed command, or returns the error if the volume cannot go on.
func (h *heads) retire(unit int, cause error) error {
	if errors.Is(cause, retry.ErrDropped) {
		_ = h.io.Verify() // so that reads of what is missing fail
		return cause
	}
	if errors.Is(cause, zbd.ErrGone) || errors.Is(cause, ondisk.ErrFlush) {
		return cause
	}
	if !errors.Is(cause, retry.ErrZoneFailed) {
		h.failures++
	}
	zone := h.ledger.table.units.IsZone(unit)
	switch {
	case h.failures < maxFailures:
	case zone:
		return fmt.Errorf("%d zones in a row took no write, the last with: %w", h.failures, cause)
	default:
		return fmt.Errorf("a write to the cache failed in %d places in a row, the last with: %w", h.failures, cause)
	}
	h.space.Retire(unit)
	if zone {
		h.log.Warn().Err(cause).Int("zone", unit).Msg("a zone could not be written, and is retired")
	} else {
		h.log.Warn().Err(cause).Int("slot", h.ledger.table.units.Slot(unit)).Msg("a part of the cache could not be written, and is retired")
	}
	return nil
}

// abandon handles a failed write, and saves the block that the head was holding back.
func (h *heads) abandon(head placer.Head, cause error) error {
	c := h.cursors[head]
	if err := h.retire(c.Unit, cause); err != nil {
		return err
	}
	held, data := h.io.Abandon(c)
	h.cursors[head] = nil
	for data != nil && h.ledger.table.extents.At(held.Start, held.End()) == held {
		other, err := h.anywhere()
		if err != nil {
			return err
		}
		if _, err := h.append(other, []blockio.Run{{Start: held.Start, Data: data}}); err != nil {
			return err
		}
	}
	return nil
}

// anywhere returns a head that has room, whatever that takes but a commit.
func (h *heads) anywhere() (placer.Head, error) {
	for {
		var err error
		switch head := h.roomiest(placer.Bulk); {
		case h.room(placer.Moved) > 0:
			return placer.Moved, nil
		case h.space.Zones.Free > 0:
			err = h.open(placer.Moved)
		case h.room(head) > 0:
			return head, nil
		case h.room(placer.Small) > 0:
			return placer.Small, nil
		case h.space.Segments.Free > 0:
			err = h.open(placer.Small)
		default:
			err = errNoSpare
		}
		if err != nil {
			return 0, err
		}
	}
}
