package logging

import (
	"sync"
	"time"

	"github.com/rs/zerolog"
)

const (
	// In each period a message is logged at most burst times.
	period = time.Minute
	burst  = 5
	// Messages beyond maxMessages different ones in a period are limited as one.
	maxMessages   = 100
	otherMessages = "(various)"
)

// limiter is a hook that drops repeats, and says at the end of the period how many.
type limiter struct {
	unlimited zerolog.Logger

	mu     sync.Mutex
	counts map[message]int
	timer  *time.Timer // runs while counts has any
}

type message struct {
	level zerolog.Level
	text  string
}

func newLimiter(unlimited zerolog.Logger) *limiter {
	return &limiter{unlimited: unlimited, counts: map[message]int{}}
}

// Run implements zerolog.Hook.
func (l *limiter) Run(event *zerolog.Event, level zerolog.Level, text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.counts) == 0 {
		l.timer = time.AfterFunc(period, l.stop)
	}
	m := message{level, text}
	if l.counts[m] == 0 && len(l.counts) >= maxMessages {
		m.text = otherMessages
	}
	if l.counts[m]++; l.counts[m] > burst {
		event.Discard()
	}
}

// stop ends the period.
func (l *limiter) stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for m, count := range l.counts {
		if count > burst {
			l.unlimited.WithLevel(m.level).Msgf("%d more like this were left out: %s", count-burst, m.text)
		}
	}
	clear(l.counts)
	if l.timer != nil {
		l.timer.Stop()
	}
}
