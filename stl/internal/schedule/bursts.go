package schedule

import (
	"time"

	"stld/stl/internal/tuning"
)

// bursts measures by how many blocks clients have outrun the cleaning that fits in their pauses.
type bursts struct{ level, peak float64 }

func (b *bursts) paused(pause time.Duration, t *tuning.Schedule) {
	b.level = max(0, b.level-pause.Seconds()*t.FreedBlocksPerSecond)
}

// wrote lets the peak fade by what is written, and not by time: a backup's burst comes once a night.
func (b *bursts) wrote(blocks int, t *tuning.Schedule) {
	b.level += float64(blocks)
	b.peak = max(b.level, b.peak-float64(blocks)*t.BurstFade)
}

// Burst is the largest recent one, in blocks.
func (s *Scheduler) Burst() int64 {
	if s == nil {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(s.peak)
}
