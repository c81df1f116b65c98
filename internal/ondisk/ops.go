package ondisk

import (
	"errors"

	"stld/internal/extent"
	"stld/metadata"
)

// The kinds of change. The first two are format 1's, and the rest format 2's.
const (
	overrideOp = 1
	homeOp     = 2
	extentOp   = 3
	noteOp     = 4
	listOp     = 5

	overrideOpBytes = 17
	homeOpBytes     = 21
	extentOpBytes   = 21
	noteOpBytes     = 9
	listOpBytes     = 11 // before the list
	// MaxOpBytes is the length of the longest change in a record.
	MaxOpBytes = 21
	// NoteBytes is what a note takes in a snapshot.
	NoteBytes = noteOpBytes
	// maxPartOpBytes is that in a snapshot.
	maxPartOpBytes = listOpBytes + extent.MaxLeafBytes
)

var errOp = errors.New("malformed change")

// Ops is a list of changes to the map, as the journal stores them.
type Ops []byte

// Set appends a call of extent.Map.Set.
func (o Ops) Set(e extent.Extent) Ops {
	o = order.AppendUint64(append(o, extentOp), uint64(e.Start))
	return order.AppendUint64(order.AppendUint32(o, uint32(e.Count)), uint64(e.Place))
}

// SetNote appends a call of extent.Map.SetNote.
func (o Ops) SetNote(number int, value uint32) Ops {
	return order.AppendUint32(order.AppendUint32(append(o, noteOp), uint32(number)), value)
}

func (o Ops) load(start extent.Block, list []byte) Ops {
	o = order.AppendUint64(append(o, listOp), uint64(start))
	return append(order.AppendUint16(o, uint16(len(list))), list...)
}

// SetOverride appends a call of metadata.Map.Set, for format 1.
func (o Ops) SetOverride(e metadata.Extent) Ops {
	o = order.AppendUint64(append(o, overrideOp), uint64(e.Start))
	return order.AppendUint32(order.AppendUint32(o, uint32(e.Count)), uint32(e.Place))
}

// SetHome appends a call of metadata.Map.SetHome, for format 1.
func (o Ops) SetHome(band int, h metadata.Home) Ops {
	o = append(o, homeOp)
	for _, n := range [...]int32{int32(band), h.Zone, h.Len, h.Next, h.NextLen} {
		o = order.AppendUint32(o, uint32(n))
	}
	return o
}

// visitor takes changes. A kind that it has no function for is malformed.
type visitor struct {
	override func(metadata.Extent) error
	home     func(band int, h metadata.Home) error
	extent   func(extent.Extent) error
	note     func(number int, value uint32) error
	list     func(start extent.Block, list []byte) error
}

func (o Ops) each(v visitor) (err error) {
	field := func(at int) int32 { return int32(order.Uint32(o[at:])) }
	block := func() extent.Block { return extent.Block(order.Uint64(o[1:])) }
	for len(o) > 0 && err == nil {
		switch {
		case o[0] == overrideOp && len(o) >= overrideOpBytes && v.override != nil:
			err = v.override(metadata.Extent{Start: block(), Count: field(9), Place: metadata.Place(field(13))})
			o = o[overrideOpBytes:]
		case o[0] == homeOp && len(o) >= homeOpBytes && v.home != nil:
			err = v.home(int(field(1)), metadata.Home{Zone: field(5), Len: field(9), Next: field(13), NextLen: field(17)})
			o = o[homeOpBytes:]
		case o[0] == extentOp && len(o) >= extentOpBytes && v.extent != nil:
			err = v.extent(extent.Extent{Start: block(), Count: field(9), Place: extent.Place(order.Uint64(o[13:]))})
			o = o[extentOpBytes:]
		case o[0] == noteOp && len(o) >= noteOpBytes && v.note != nil && uint32(field(1)) < extent.MaxNotes:
			err = v.note(int(field(1)), uint32(field(5)))
			o = o[noteOpBytes:]
		case o[0] == listOp && len(o) >= listOpBytes && v.list != nil && len(o) >= listOpBytes+int(order.Uint16(o[9:])):
			end := listOpBytes + int(order.Uint16(o[9:]))
			err = v.list(block(), o[listOpBytes:end])
			o = o[end:]
		default:
			err = errOp
		}
	}
	return err
}
