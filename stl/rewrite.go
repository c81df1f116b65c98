package stl

import (
	"errors"
	"slices"

	"stld/metadata"
)

// rewrite is a band on its way to a new zone. Cleaning and streams are the same
// thing here: each advances the band, from its start towards its end. The new
// zone serves what has been written to it at once, and takes the old one's place
// when it has caught up with it; after that the band is only appended to.
type rewrite struct {
	band int
	// zone is NoZone until it is needed. If the band's Next zone can no longer be
	// written, after a crash or an error, zone is a third one, which takes Next's
	// place when it has caught up with that.
	zone, position int32
	touched        int64 // streams.clock at the last advance
}

// rewriter belongs to the turn.
type rewriter struct {
	rewrites       []rewrite // at most the spare zones
	buf            []byte
	pieces, sorted []piece
	cursor         int32 // for resets
}

func (r *rewriter) init(buf []byte) {
	r.buf, r.pieces = buf, make([]piece, 0, len(buf)/blockSize)
}

func (r *rewriter) of(band int) *rewrite {
	if i := slices.IndexFunc(r.rewrites, func(w rewrite) bool { return w.band == band }); i >= 0 {
		return &r.rewrites[i]
	}
	return nil
}

// stalest returns the rewrite that has stood still the longest. There must be one.
func (r *rewriter) stalest() rewrite {
	return slices.MinFunc(r.rewrites, func(a, b rewrite) int { return int(a.touched - b.touched) })
}

func (v *Volume) resumeRewrites() {
	for band := range v.table.Bands() {
		if h := v.table.Home(band); h.Next != metadata.NoZone {
			v.rewriter.rewrites = append(v.rewriter.rewrites, rewrite{band: band, zone: h.Next, position: h.NextLen})
		}
	}
}

// mayBegin reports whether one more rewrite would leave reserve zones, and as many active ones, over.
func (v *Volume) mayBegin(reserve int) bool {
	z, promised := v.zones, 0
	for _, r := range v.rewriter.rewrites {
		if r.zone == metadata.NoZone {
			promised++
		}
	}
	return z.spare()-promised > reserve && (z.maxActive == 0 || z.maxActive-len(v.rewriter.rewrites) > reserve)
}

func (v *Volume) beginRewrite(band int) {
	v.rewriter.rewrites = append(v.rewriter.rewrites, rewrite{band: band, zone: metadata.NoZone, touched: v.streams.clock})
}

// leaveZone makes a rewrite start over in another zone.
func (v *Volume) leaveZone(r *rewrite) {
	if h := v.table.Home(r.band); r.zone != metadata.NoZone && r.zone != h.Next && r.zone != h.Zone {
		v.zones.vacate(r.zone) // the map never had it
	}
	r.zone, r.position = metadata.NoZone, 0
}

func (v *Volume) endRewrite(band int) {
	if r := v.rewriter.of(band); r != nil {
		v.leaveZone(r)
		v.rewriter.rewrites = slices.DeleteFunc(v.rewriter.rewrites, func(w rewrite) bool { return w.band == band })
	}
}

// writable reports whether a rewrite can go on in the zone that it has.
func (v *Volume) writable(r *rewrite) bool {
	return r.zone != metadata.NoZone && v.zones.written[r.zone] == r.position
}

// mustFinishFirst returns a band whose rewrite will free a zone, if this band's needs one and none is spare.
func (v *Volume) mustFinishFirst(band int) (other int, ok bool) {
	r := v.rewriter.of(band)
	if r == nil || v.writable(r) {
		return 0, false
	}
	v.leaveZone(r)
	for i := range v.rewriter.rewrites {
		if r = &v.rewriter.rewrites[i]; v.zones.spare() == 0 && v.writable(r) {
			return r.band, true
		}
	}
	return 0, false
}

// frontier returns the offset at which advance would go on, if it needs no new rewrite and no catching up.
func (v *Volume) frontier(band int) (at int32, ok bool) {
	h := v.table.Home(band)
	if r := v.rewriter.of(band); r != nil {
		return h.NextLen, r.position == h.NextLen && (v.writable(r) || r.zone == metadata.NoZone && v.zones.spare() > 0)
	}
	return h.Len, h.Zone != metadata.NoZone && v.zones.written[h.Zone] == h.Len
}

// takeZone finds a band a zone: after that of the band before, so that neighbours stay together.
func (v *Volume) takeZone(band int) int32 {
	z := v.zones
	near := int32(len(z.written) - v.table.Bands() + band - 8)
	if band > 0 {
		if h := v.table.Home(band - 1); h.Zone != metadata.NoZone {
			near = h.Zone
		}
	}
	for v.failure == nil {
		if z.vacancies == 0 {
			v.commit()
		}
		if z.vacancies == 0 {
			v.fail(errors.New("too many zones have gone bad, and none is spare. Copy the data to another disk"))
			break
		}
		zone := z.after(max(0, near))
		ok, fatal := z.take(zone)
		if v.fail(fatal) && ok {
			return zone
		}
	}
	return metadata.NoZone
}

// target returns the zone that a band's next blocks go to, and its write pointer.
func (v *Volume) target(band int) (zone, position int32) {
	r := v.rewriter.of(band)
	if r == nil {
		return v.table.Home(band).Zone, v.table.Home(band).Len
	}
	if !v.writable(r) {
		v.leaveZone(r)
		r.zone = v.takeZone(band)
	}
	r.touched = v.streams.clock
	return r.zone, r.position
}

// advance writes the next part of a band, up to an offset, at its frontier or in
// its rewrite. It does one step, which may also be only to meet an error.
// With staged set it takes staged data along, and then keeps must be nil.
func (v *Volume) advance(band int, upto int32, staged bool, keeps keeper) {
	zone, position := v.target(band)
	if next := v.table.Home(band).NextLen; position < next { // catching up
		upto, staged, keeps = next, false, keepAll
	}
	if v.sendQueue(); v.failure != nil || position >= upto {
		return
	}
	v.mu.RLock()
	stagedUpto := v.staging.headPosition
	v.mu.RUnlock()
	start := v.table.Start(band)
	pieces := v.plan(start+metadata.Block(position), start+metadata.Block(min(upto, position+v.limits.step)), staged, keeps)
	var data []byte
	if p := pieces[0]; p.source == inStaging && (p.count >= directBlocks || len(pieces) == 1) {
		pieces, data = pieces[:1], blocksOf(v.staging.data, int32(p.address), p.count)
	} else if v.fetch(pieces) {
		data = blocksOf(v.rewriter.buf, 0, int32(pieces[len(pieces)-1].end()-p.start))
	}
	if data == nil || !v.appendTo(zone, data) {
		return
	}
	if v.advanced(band, zone, pieces); staged && v.failure == nil {
		v.mu.Lock()
		v.staging.unstage(pieces[0].start, pieces[len(pieces)-1].end(), stagedUpto)
		v.mu.Unlock()
	}
}

// appendTo writes at a zone's write pointer, and reports whether that worked.
func (v *Volume) appendTo(zone int32, data []byte) bool {
	v.cleaner.spend(int32(len(data) / blockSize))
	ok, fatal := v.zones.write(zone, data, func(zone int32) bool {
		return slices.ContainsFunc(v.rewriter.rewrites, func(r rewrite) bool { return r.zone == zone })
	})
	return v.fail(fatal) && ok
}

// advanced enters in the map that the pieces have been appended to a band's target.
func (v *Volume) advanced(band int, zone int32, pieces []piece) {
	h, position := v.table.Home(band), int32(pieces[len(pieces)-1].end()-v.table.Start(band))
	if r := v.rewriter.of(band); r != nil {
		r.position = position
	}
	switch {
	case position < h.NextLen:
		return
	case position < h.Len:
		v.setHome(band, metadata.Home{Zone: h.Zone, Len: h.Len, Next: zone, NextLen: position})
	default:
		v.setHome(band, metadata.Home{Zone: zone, Len: position, Next: metadata.NoZone})
		if v.endRewrite(band); zone != h.Zone && h.Zone != metadata.NoZone {
			v.counts.rewrites.Add(1)
		}
	}
	v.dropMerged(pieces)
}

// dropMerged removes the extents whose data the band's zone now has.
func (v *Volume) dropMerged(pieces []piece) {
	from := pieces[0].start
	for _, p := range pieces {
		if p.source == lost || p.source == kept {
			v.drop(from, p.start)
			from = p.end()
		}
	}
	v.drop(from, pieces[len(pieces)-1].end())
}
