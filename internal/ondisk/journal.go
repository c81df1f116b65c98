package ondisk

import (
	"fmt"

	"stld/metadata"
	"stld/zbd"
)

// Journal appends records to a volume. One goroutine at a time may use it, and
// none after it has returned an error.
//
// Invariants:
//   - A record is flushed before the next one is written, so only the last one
//     can be torn, and a whole record after a gap proves damage.
//   - The devices are flushed before a record that refers to data outside it.
//   - A half is reused only once a durable snapshot holds all that is in it, and
//     that snapshot never overwrites the newest whole one.
//   - The current half has room for a record of changes.
type Journal struct {
	// DryRun leaves data out of records. It is for a device that keeps none.
	DryRun bool

	media   *Media
	last    record // its header only
	history history
	half    int
	used    int // blocks of the half
	newest  int // area of the newest snapshot
	buf     []byte
	format  uint32 // the flag of each record
	digest  uint64 // of the map as of the last record
}

// Commit is what one record makes durable.
type Commit struct {
	Ops Ops
	// Digest is that of the map after Ops. Without any, it is not looked at.
	Digest uint64
	// Settled is the number of the first write that Ops, and the records before, may not have placed.
	Settled uint64
	// Writes are numbered from FirstWrite. With those of earlier records, they
	// follow on from Settled.
	FirstWrite uint64
	Writes     []Write
	// Sealed says that this is the last record of a run, and that nothing is left out.
	Sealed bool
	// Sync flushes the devices before the record, though it refers to no data.
	Sync bool
	// Flushed, if set, is called between that flush and the record. Its error ends the commit.
	Flushed func() error
}

func newJournal(m *Media) *Journal {
	return &Journal{media: m, buf: zbd.Buffer(int(m.super.OpsBlocks+m.super.DataBlocks) * blockSize)}
}

// Mark names the last record.
func (j *Journal) Mark() metadata.Mark { return j.last.mark() }

// room is what is left of the half after the next record's changes, and one more record's.
func (j *Journal) room() int {
	return int(j.media.super.JournalBlocks-2*j.media.super.OpsBlocks) - j.used
}

// Room is how many blocks of writes the next record may carry.
func (j *Journal) Room() int { return min(j.room(), j.media.DataBlocks) }

// Full reports that Wrap is due. After a Commit with changes it must be asked, and obeyed.
func (j *Journal) Full() bool { return j.room() < j.media.DataBlocks }

// Commit appends one record, and returns when it is durable.
func (j *Journal) Commit(c Commit) error {
	m, r := j.media, &j.last
	refers := len(c.Ops) > 0 || c.Settled != r.Settled || c.Sealed || c.Sync
	if refers {
		if err := j.flushData(c.Sealed); err != nil { // barrier: data before its record
			return err
		}
	}
	if refers && c.Flushed != nil {
		if err := c.Flushed(); err != nil { // barrier: the write pointers before the record
			return err
		}
	}
	if len(c.Ops) > 0 {
		j.digest = c.Digest
	}
	r.Seq, r.Prev, r.Flags, r.Part = r.Seq+1, r.mark().Sum, j.format, j.digest
	r.Settled, r.FirstWrite, r.History = c.Settled, c.FirstWrite, j.history.next
	r.ops, r.writes = c.Ops, c.Writes
	if c.Sealed {
		r.Flags |= flagSealed
	}
	data := r.encode(j.buf, &m.super, j.DryRun)
	bands := r.bands(&m.super)
	r.ops, r.writes = nil, nil
	j.history.add(r.Seq, &bands)
	if j.used+int(r.Blocks) > int(m.super.JournalBlocks) {
		return fmt.Errorf("record %d does not fit in the journal: a bug in stld", r.Seq)
	}
	if err := m.home.write(data, m.super.journalAt(j.half)+int64(j.used)); err != nil {
		return fmt.Errorf("writing the journal: %w", err)
	}
	j.used += int(r.Blocks)
	if err := m.flush(m.home.disk); err != nil || !m.OnCache {
		return err
	}
	if err := m.writeZoneLabel(r.Seq); err != nil || !c.Sealed {
		return err
	}
	return m.flush(m.Zoned)
}

// flushData makes all that has been written durable, and notes the label's stamp for the next record.
func (j *Journal) flushData(sealed bool) error {
	m := j.media
	both := m.Cache != nil && (m.cacheWritten || sealed)
	if both && !m.OnCache {
		if err := m.writeCacheLabel(j.last.Stamp + 1); err != nil {
			return err
		}
		j.last.Stamp = m.label.stamp
	}
	var err error
	if both {
		m.cacheWritten, err = false, m.flushAll()
	} else {
		err = m.flush(m.Zoned)
	}
	if err == nil && m.OnCache && m.labelKept() {
		j.last.Stamp = m.label.stamp
	}
	return err
}

// Wrap writes a snapshot and moves to the other half. The map must be as of the
// last record, and carried must be the writes that it left unsettled.
func (j *Journal) Wrap(table Table, carried []Write) error {
	if err := j.snapshot(table, carried); err != nil {
		return err
	}
	j.half, j.used = 1-j.half, 0
	return nil
}
