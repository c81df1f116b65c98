package diskmodel

import (
	"testing"
	"time"
)

const (
	pieceBytes   = 1_000_000
	pieceSeconds = pieceBytes / bytesPerSecond
)

// cachedPieces is a timed disk with n pieces in its cache, which lie one after another from the head on.
func cachedPieces(n int64) *Model {
	m := NewTimed(1 << 42)
	for i := range n {
		m.Write((n-1-i)*pieceBytes, pieceBytes)
	}
	return m
}

func TestAGapEmptiesTheCache(t *testing.T) {
	m := cachedPieces(10)
	wantSeconds(t, "the writes", m.Now().Seconds(), 0)
	m.WaitUntil(time.Hour)
	wantSeconds(t, "the work in the gap", m.Seconds(), 10*pieceSeconds)
	m.Flush()
	wantSeconds(t, "the flush", (m.Now() - time.Hour).Seconds(), 0)
}

func TestOnlyAFlushWaitsForMoreThanTheWriteInProgress(t *testing.T) {
	for name, c := range map[string]struct {
		command func(*Model)
		want    float64
	}{
		"a write": {func(m *Model) { m.Write(1<<40, 4096) }, 0.007},
		"a read":  {func(m *Model) { m.Read(2*pieceBytes, 2*pieceBytes) }, 4 * pieceSeconds},
		"a flush": {(*Model).Flush, 10 * pieceSeconds},
	} {
		m := cachedPieces(10)
		m.WaitUntil(7 * time.Millisecond)
		c.command(m)
		wantSeconds(t, name, m.Now().Seconds(), c.want)
	}
}

func TestTheCacheIsLeftAloneJustAfterARead(t *testing.T) {
	m := NewTimed(1 << 42)
	m.Write(pieceBytes, pieceBytes)
	m.Read(0, pieceBytes)
	m.WaitUntil(m.Now() + writeBackAfter)
	wantSeconds(t, "within 2 ms", m.Seconds(), pieceSeconds)
	m.WaitUntil(m.Now() + 1)
	wantSeconds(t, "after 2 ms", m.Seconds(), 2*pieceSeconds)
}

func TestAWriteToAFullCacheWaitsForOneWriteBack(t *testing.T) {
	m := cachedPieces(maxCachedBytes/pieceBytes + 1)
	m.Write(1<<40, 4096)
	wantSeconds(t, "the write", m.Now().Seconds(), pieceSeconds)
}
