package recovery

import "stld/zbd"

// region is a run of blocks that can be written anywhere: the conventional
// zones joined, wherever they lie, or a cache device.
type region struct {
	disk        zbd.Disk
	starts      []int64 // of each piece, in bytes
	pieceBlocks int64   // only the last piece may be shorter
	blocks      int64
}

func conventionalRegion(d zbd.Device, zones []zbd.Zone) region {
	zoneBytes := d.Geometry().ZoneBytes
	r := region{disk: d, pieceBlocks: zoneBytes / blockSize}
	for i, z := range zones {
		if z.Condition == zbd.Conventional && r.blocks+z.CapacityBytes/blockSize <= maxTierBlocks {
			r.starts = append(r.starts, int64(i)*zoneBytes)
			r.blocks += z.CapacityBytes / blockSize
		}
	}
	return r
}

func cacheRegion(d zbd.Disk) region {
	return region{disk: d, starts: []int64{0}, pieceBlocks: maxTierBlocks, blocks: min(d.Size()/blockSize, maxTierBlocks)}
}

func (r *region) transfer(p []byte, block int64, write bool) (err error) {
	for len(p) > 0 && err == nil {
		inside := block % r.pieceBlocks
		part := p[:min(int64(len(p)), (r.pieceBlocks-inside)*blockSize)]
		if at := r.starts[block/r.pieceBlocks] + inside*blockSize; write {
			_, err = r.disk.WriteAt(part, at)
		} else {
			_, err = r.disk.ReadAt(part, at)
		}
		p, block = p[len(part):], block+int64(len(part)/blockSize)
	}
	return err
}

func (r *region) read(p []byte, block int64) error { return r.transfer(p, block, false) }

// write tries twice: unlike a flush, a write in place is safe to repeat.
func (r *region) write(p []byte, block int64) error {
	if r.transfer(p, block, true) == nil {
		return nil
	}
	return r.transfer(p, block, true)
}

// superblocks gives the two places of a superblock.
func (r *region) superblocks() [2]int64 { return [2]int64{0, r.blocks - 1} }
