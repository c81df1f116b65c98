package replay

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"stld/internal/replay/trace"
)

// maxTouchedBands bounds the memory of a compaction.
const maxTouchedBands = 1 << 22

// compaction closes the gaps between the bands that an input reads or writes.
type compaction struct {
	bandBytes int64
	bands     []int64 // in order
}

// survey makes a pass over the input to find its bands.
func survey(ctx context.Context, o Options) (c *compaction, err error) {
	requests, err := o.Input.open(ctx, 0, nil, newPacer(o))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, requests.close()) }()
	bandBytes, seen := o.Disk.bandBytes(), map[int64]struct{}{}
	var batch []request
	for !requests.ended {
		batch, err = requests.fill(batch[:0])
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		for _, r := range batch {
			if r.Op != trace.Read && r.Op != trace.Write {
				continue
			}
			for band := r.Offset / bandBytes; band*bandBytes < r.Offset+r.Length; band++ {
				seen[band] = struct{}{}
			}
			if len(seen) > maxTouchedBands {
				return nil, requests.withWarnings(fmt.Errorf("%s touches more than %d zones. Raise --zone-size", requests.name(), maxTouchedBands))
			}
		}
		requests.tell(o.Progress, "finding the zones in use")
	}
	return &compaction{bandBytes, slices.Sorted(maps.Keys(seen))}, nil
}

// move gives an offset's new place. A gap shrinks to a point, and so does a trim inside one.
func (c *compaction) move(offset int64) int64 {
	rank, kept := slices.BinarySearch(c.bands, offset/c.bandBytes)
	if !kept {
		offset = 0
	}
	return int64(rank)*c.bandBytes + offset%c.bandBytes
}
