package daemon

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"stld/internal/units"
)

func TestAGrowingMapIsStoppedShortOfTheCap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		used := func() int64 { return time.Since(began).Milliseconds() * units.MiB }
		m := memoryCap{limitBytes: 500 * units.MiB, usedBytes: used}
		loaded, cancel := context.WithTimeout(t.Context(), 400*time.Millisecond)
		defer cancel()
		if m.awaitExhaustion(loaded) {
			t.Errorf("gave up at %d bytes", used())
		}
		if !m.awaitExhaustion(t.Context()) || used() >= m.limitBytes {
			t.Errorf("went on to %d bytes", used())
		}
	})
}
