package recovery

import (
	"errors"

	"stld/metadata"
)

const (
	extentOp = 1
	homeOp   = 2

	extentOpBytes = 17
	homeOpBytes   = 21
	// MaxOpBytes is the length of the longest change.
	MaxOpBytes = homeOpBytes
)

var errOp = errors.New("malformed change")

// Ops is a list of changes to the map, as the journal stores them.
type Ops []byte

// Set appends a call of Map.Set.
func (o Ops) Set(e metadata.Extent) Ops {
	o = order.AppendUint64(append(o, extentOp), uint64(e.Start))
	return order.AppendUint32(order.AppendUint32(o, uint32(e.Count)), uint32(e.Place))
}

// SetHome appends a call of Map.SetHome.
func (o Ops) SetHome(band int, h metadata.Home) Ops {
	o = append(o, homeOp)
	for _, n := range [...]int32{int32(band), h.Zone, h.Len, h.Next, h.NextLen} {
		o = order.AppendUint32(o, uint32(n))
	}
	return o
}

// Apply checks the changes and makes them.
func (o Ops) Apply(m *metadata.Map) error {
	return o.each(func(e metadata.Extent) error {
		err := m.CheckExtent(e)
		if err == nil {
			m.Set(e, nil)
		}
		return err
	}, func(band int, h metadata.Home) error {
		err := m.CheckHome(band, h)
		if err == nil {
			m.SetHome(band, h)
		}
		return err
	})
}

func (o Ops) each(extent func(metadata.Extent) error, home func(int, metadata.Home) error) (err error) {
	field := func(at int) int32 { return int32(order.Uint32(o[at:])) }
	for len(o) > 0 && err == nil {
		switch {
		case o[0] == extentOp && len(o) >= extentOpBytes:
			err = extent(metadata.Extent{Start: metadata.Block(order.Uint64(o[1:])), Count: field(9), Place: metadata.Place(field(13))})
			o = o[extentOpBytes:]
		case o[0] == homeOp && len(o) >= homeOpBytes:
			err = home(int(field(1)), metadata.Home{Zone: field(5), Len: field(9), Next: field(13), NextLen: field(17)})
			o = o[homeOpBytes:]
		default:
			err = errOp
		}
	}
	return err
}
