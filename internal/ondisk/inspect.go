package ondisk

import "stld/zbd"

// InspectSteps is the number of parts that Inspect reads.
const InspectSteps = 4

// Inspect reads one part of the metadata of a running volume, and names the damage that it finds, or returns "".
func (j *Journal) Inspect(step int) (damage string) {
	m := j.media
	r := newReader(&m.super, m.home)
	switch step {
	case 0:
		_, agree, err := readSuperblocks(m.home)
		if err != nil || !agree && m.canWriteSuperblocks() {
			return "a superblock is damaged"
		}
		if m.Cache != nil && !m.OnCache && !m.cacheLabelsSound() {
			return "a label of the cache device is damaged"
		}
	case 1, 2:
		area := step - 1
		if _, err := r.readSnapshot(area, func(*record) error { return nil }); err != nil {
			j.newest = 1 - area // so that Renew writes over the damaged one first
			return "a snapshot is damaged"
		}
	default:
		next := j.last.SnapshotSeq + 1
		for _, f := range r.scan().after(j.last.SnapshotSeq) {
			if f.Seq == next {
				next++
			}
		}
		if next <= j.last.Seq {
			return "the journal is damaged"
		}
	}
	return ""
}

func (m *Media) cacheLabelsSound() bool {
	block := zbd.Buffer(blockSize)
	for at := range int64(cacheLabelBlocks) {
		if err := m.cache.read(block, at); err != nil {
			return false
		}
		if s, err := decodeSuperblock(block); err != nil || s.Volume != m.Volume {
			return false
		}
	}
	return true
}

// Renew writes all metadata anew, from memory. Its arguments are those of Wrap.
func (j *Journal) Renew(table Table, carried []Write) error {
	if err := j.media.writeSuperblocks(); err != nil {
		return err
	}
	if err := j.renewSnapshots(table, carried); err != nil {
		return err
	}
	j.media.cacheWritten = j.media.Cache != nil
	return j.Commit(Commit{Settled: j.last.Settled, Sync: true})
}
