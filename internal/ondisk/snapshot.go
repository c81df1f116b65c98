package ondisk

import (
	"crypto/rand"
	"errors"
	"fmt"
)

func random64() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return order.Uint64(b[:])
}

// snapshotWriter writes the parts of one snapshot. It stops at its first error.
type snapshotWriter struct {
	j       *Journal
	part    record
	at, end int64
	err     error
}

func (w *snapshotWriter) emit() {
	m := w.j.media
	data := w.part.encode(w.j.buf, &m.super, w.j.DryRun)
	if w.err == nil && w.at+int64(w.part.Blocks) > w.end {
		w.err = errors.New("the map has outgrown its area: a bug in stld")
	}
	if w.err == nil {
		w.err = m.home.write(data, w.at)
	}
	w.at += int64(w.part.Blocks)
	w.part.Part++
	w.part.FirstWrite += uint64(len(w.part.writes))
	w.part.ops, w.part.writes = w.part.ops[:0], nil
}

// add puts one change in the part, or else in the next.
func (w *snapshotWriter) add(op Ops) {
	if len(w.part.ops)+len(op) > cap(w.part.ops) {
		w.emit()
	}
	w.part.ops = append(w.part.ops, op...)
}

// snapshot writes the state of the last record over the older snapshot.
func (j *Journal) snapshot(table Table, carried []Write) error {
	s, area := &j.media.super, 1-j.newest
	w := snapshotWriter{j: j, part: record{header: j.last.header}, at: s.snapshotAt(area), end: s.snapshotAt(area + 1)}
	p := &w.part
	p.Prev, p.Flags, p.Run, p.Part = j.Mark().Sum, p.Flags&(flagSealed|flagRepair)|flagSnapshot|table.flags(), random64(), 0
	p.FirstWrite, p.SnapshotSeq = p.Settled, p.Seq
	p.ops = j.buf[headerBytes : headerBytes : headerBytes+s.opsBytes()] // built in place
	table.describe(w.add)
	for len(carried) > 0 {
		w.emit()
		n := 0
		for bytes := 0; n < len(carried) && bytes+len(carried[n].Data) <= int(s.DataBlocks)*blockSize; n++ {
			bytes += len(carried[n].Data)
		}
		p.writes, carried = carried[:n], carried[n:]
	}
	p.Flags |= flagLastPart
	if w.emit(); w.err != nil {
		return fmt.Errorf("writing a snapshot: %w", w.err)
	}
	j.newest, j.last.SnapshotSeq = area, j.last.Seq
	return j.media.flush(j.media.home.disk) // barrier: the snapshot before the journal's reuse
}

// readSnapshot checks each part of the snapshot in an area, gives it to visit,
// and returns the header of the first.
func (r *reader) readSnapshot(area int, visit func(*record) error) (first header, err error) {
	at, end := r.super.snapshotAt(area), r.super.snapshotAt(area+1)
	for part := uint64(0); ; part++ {
		p, err := r.record(at, end)
		if err == nil && part == 0 {
			first = p.header
		}
		if err == nil && (p.Flags&flagSnapshot == 0 || p.Part != part || p.Run != first.Run || p.mark() != first.mark()) {
			err = errRecord
		}
		if err == nil {
			err = visit(p)
		}
		if err != nil {
			return first, fmt.Errorf("part %d: %w", part, err)
		}
		if at += int64(p.Blocks); p.Flags&flagLastPart != 0 {
			return first, nil
		}
	}
}
