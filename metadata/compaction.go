package metadata

import (
	"errors"
	"math"

	"github.com/dgraph-io/badger/v4"
)

// Every save leaves a table in level 0. Each has the checkpoint and pages from
// anywhere, so compacting even one into the last level rewrites all of that.
// They therefore gather until they are half its size, which pays for the rewrite.
// If saves are so small that the tables get too many first, they are compacted
// into a middle level, until rewriting that has cost about as much.
const (
	minFreshTables = 4
	maxFreshTables = 64

	tableSuffix = ".sst"
)

func compactOnlyOnRequest(settings badger.Options) badger.Options {
	return settings.WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32).
		WithBaseTableSize(512 << 10).WithBaseLevelSize(1 << 40) // level 0 goes straight to the last level
}

// compactIfDue takes the levels of a database that is closed.
func compactIfDue(settings badger.Options, levels []badger.LevelInfo) error {
	fresh, last := levels[0], levels[len(levels)-1]
	var upperBytes int64
	for _, level := range levels[:len(levels)-1] {
		upperBytes += level.Size
	}
	if fresh.NumTables < minFreshTables || fresh.NumTables < maxFreshTables && upperBytes < last.Size/2 {
		return nil
	}
	// The middle level has been rewritten about upperBytes/fresh.Size times, at half its size on average.
	rewrittenBytes := float64(upperBytes) / float64(fresh.Size) * float64(upperBytes) / 2
	whole := rewrittenBytes >= float64(last.Size/4)
	if !whole {
		// Badger compacts level 0 into the deepest level that is meant to be no larger than this.
		settings = settings.WithBaseLevelSize(last.Size / 2)
	}
	db, err := badger.Open(settings.WithCompactL0OnClose(true))
	if err != nil {
		return err
	}
	// Badger drops the old versions of a page only below the newest finished read.
	err = db.View(func(*badger.Txn) error { return nil })
	if err == nil && whole {
		err = db.Flatten(1)
	}
	return errors.Join(err, db.Close())
}
