package destage

import (
	"slices"

	"stld/internal/extent"
	"stld/stl/internal/blockio"
	"stld/stl/internal/placer"
	"stld/stl/internal/zonelog"
)

// append writes items to a target, or to another if that has no free space. It takes those that it wrote off the list.
func (d *Destager) append(tx *zonelog.Tx, wanted placer.Target, items *[]item) error {
	for len(*items) > 0 {
		if err := d.cleaner.CheckMap(tx); err != nil {
			return err
		}
		target, limit, err := tx.Allot(func(tx *zonelog.Tx) (placer.Target, int32, error) { return tx.ForWrites(wanted) })
		if err != nil {
			return err
		}
		if *items, err = d.appendSome(tx, target, *items, limit.Blocks, limit.Extents); err != nil {
			return err
		}
	}
	return nil
}

// appendSome writes as many blocks and extents of items as it may, and returns what is left.
func (d *Destager) appendSome(tx *zonelog.Tx, target placer.Target, items []item, blocks int32, extents int) ([]item, error) {
	d.runs, d.gaps, d.gapSeeks = d.runs[:0], d.gaps[:0], 0
	next, rest, gapBlocks := 0, items[0], d.tuning.StepBlocks
	for blocks > 0 && gapBlocks > 0 && len(d.runs) < extents {
		count, data := min(rest.Count, blocks), rest.data
		switch {
		case rest.gap:
			e := tx.Map().At(rest.Start, rest.Start+extent.Block(min(count, gapBlocks)))
			if count = e.Count; d.admitGap(e) {
				d.gaps, d.runs = append(d.gaps, e), append(d.runs, blockio.Run{Start: e.Start})
				blocks, gapBlocks = blocks-count, gapBlocks-count
			}
		case data != nil:
			data, rest.data = zonelog.BlocksOf(data, 0, count), zonelog.BlocksOf(data, count, rest.Count-count)
		default:
			count, data = tx.FindStaged(rest.Start, rest.Start+extent.Block(count))
		}
		if !rest.gap {
			d.runs, blocks = append(d.runs, blockio.Run{Start: rest.Start, Data: data}), blocks-count
		}
		if rest.Extent = rest.Skip(count); rest.Count == 0 {
			if next++; next == len(items) {
				break
			}
			rest = items[next]
		}
	}
	defer tx.End(d.gapCopy)
	if err := d.fetchGaps(tx); err != nil {
		return nil, err
	}
	if written, err := tx.Append(target, d.runs); !written {
		return items, err
	}
	if items = items[next:]; len(items) > 0 {
		items[0] = rest
	}
	return items, nil
}

// admitGap counts the seek to part of a gap. It is true if that is in a zone, and can be read with the others in a pass or two.
func (d *Destager) admitGap(e extent.Extent) bool {
	if e.Place < extent.FirstZoned {
		return false
	}
	onTheWay := false
	if n := len(d.gaps); n > 0 {
		last := d.gaps[n-1]
		onTheWay = e.Place >= last.EndPlace() && int64(e.Place-last.EndPlace()) <= int64(e.Start-last.End())+d.tuning.GapDriftBlocks
	}
	if !onTheWay {
		d.gapSeeks++
	}
	return d.gapSeeks <= d.tuning.GapSeeks
}

// fetchGaps gives the runs that have no data theirs. What cannot be read stays where it is.
func (d *Destager) fetchGaps(tx *zonelog.Tx) error {
	if len(d.gaps) == 0 {
		return nil
	}
	tx.Begin(d.gapCopy, d.gaps, nil)
	err := tx.ReadAll(d.gapCopy)
	for i, gaps := 0, d.gaps; i < len(d.runs); i++ {
		if d.runs[i].Data == nil {
			d.runs[i].Data, gaps = d.gapCopy.Find(gaps[0]), gaps[1:]
		}
	}
	d.runs = slices.DeleteFunc(d.runs, func(run blockio.Run) bool { return run.Data == nil })
	return err
}
