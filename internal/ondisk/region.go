package ondisk

import (
	"stld/internal/retry"
	"stld/zbd"
)

var errOffline = retry.ErrZoneFailed

// region is a run of blocks that can be written anywhere: the conventional
// zones joined, wherever they lie, or a cache device.
type region struct {
	disk        zbd.Disk
	zones       []int           // of each piece; a cache device is zone 0
	conditions  []zbd.Condition // of each piece, at the start
	pieceBlocks int64           // only the last piece may be shorter
	blocks      int64
}

func conventionalRegion(d zbd.Device, zones []zbd.Zone, list []int) region {
	r := region{disk: d, pieceBlocks: d.Geometry().ZoneBytes / blockSize}
	for _, zone := range list {
		if blocks := zones[zone].CapacityBytes / blockSize; r.blocks+blocks <= maxTierBlocks {
			r.zones, r.conditions = append(r.zones, zone), append(r.conditions, zones[zone].Condition)
			r.blocks += blocks
		}
	}
	return r
}

func cacheRegion(d zbd.Disk) region {
	return region{
		disk: d, zones: []int{0}, conditions: []zbd.Condition{zbd.Conventional},
		pieceBlocks: maxTierBlocks, blocks: min(d.Size()/blockSize, maxTierBlocks),
	}
}

// condition is the worst of the zones under the blocks [from, to).
func (r *region) condition(from, to int64) zbd.Condition {
	worst := zbd.Conventional
	for at := from; at < to; at += r.pieceBlocks - at%r.pieceBlocks {
		worst = max(worst, r.conditions[at/r.pieceBlocks])
	}
	return worst
}

// offset is where a block lies on the device, in bytes.
func (r *region) offset(block int64) int64 {
	return (int64(r.zones[block/r.pieceBlocks])*r.pieceBlocks + block%r.pieceBlocks) * blockSize
}

func (r *region) transfer(p []byte, block int64, move func(zbd.Disk, []byte, int64) (int, error)) error {
	for len(p) > 0 {
		if r.conditions[block/r.pieceBlocks] == zbd.Offline {
			return errOffline
		}
		part := p[:min(int64(len(p)), (r.pieceBlocks-block%r.pieceBlocks)*blockSize)]
		if _, err := move(r.disk, part, r.offset(block)); err != nil {
			return err
		}
		p, block = p[len(part):], block+int64(len(part)/blockSize)
	}
	return nil
}

func (r *region) read(p []byte, block int64) error { return r.transfer(p, block, zbd.Disk.ReadAt) }

func (r *region) write(p []byte, block int64) error { return r.transfer(p, block, zbd.Disk.WriteAt) }

// superblocks gives the two places of a superblock.
func (r *region) superblocks() [2]int64 { return [2]int64{0, r.blocks - 1} }
