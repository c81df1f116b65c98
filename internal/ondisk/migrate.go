package ondisk

import (
	"fmt"

	"stld/internal/extent"
)

// upgradeSuperblocks makes the superblocks those of format 2, which an older stld refuses.
func (m *Media) upgradeSuperblocks() error {
	if m.super.Version == Version {
		return nil
	}
	s := m.super
	s.Version, s.Conventional = Version, runsOf(m.conventional.zones)
	s.Generation++
	if overflow, unpaid := s.overflowFor(m.usableZones()); unpaid == 0 || m.usableZones()-int(s.Bands)-unpaid > minSpareZones {
		s.Checksums, s.Overflow = 1, int32(overflow)
	}
	if m.OnCache {
		if err := m.relabel(); err != nil {
			return err
		}
	}
	m.use(s)
	return m.writeSuperblocks()
}

// Migrate takes a volume of format 1 to format 2. The table must be as of the last
// record, and carried must be the writes that it left unsettled. No data moves.
//
// The superblocks change first, then each snapshot, and then the journal goes on
// in format 2. Recovery reads the format that the newest whole snapshot has, so a
// cut at any point leaves the same volume, and the next start goes on from there.
func (j *Journal) Migrate(table *extent.Map, carried []Write) error {
	if SnapshotBytes(table) > j.media.MapBytes {
		return fmt.Errorf("the map of %s does not fit its snapshots in format 2, and nothing was migrated. Run stlctl flush under the older stld first", j.media.ZonedName)
	}
	if err := j.media.upgradeSuperblocks(); err != nil {
		return err
	}
	j.format, j.digest = flagFormat2, table.Digest()
	if err := j.renewSnapshots(Extents{table}, carried); err != nil {
		return err
	}
	return j.Commit(Commit{Settled: j.last.Settled})
}

// Replace makes a map the volume's, in place of one with no writes unsettled. It is not safe against a crash, and is for models.
func (j *Journal) Replace(table *extent.Map) error {
	j.digest = table.Digest()
	return j.renewSnapshots(Extents{table}, nil)
}

// renewSnapshots writes both snapshots anew.
func (j *Journal) renewSnapshots(table Table, carried []Write) error {
	if err := j.snapshot(table, carried); err != nil {
		return err
	}
	if j.Full() {
		return j.Wrap(table, carried)
	}
	return j.snapshot(table, carried)
}
