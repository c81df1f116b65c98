package logging

import (
	"bytes"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

func limited(out *bytes.Buffer) (zerolog.Logger, *limiter) {
	log := zerolog.New(forJournal(zerolog.SyncWriter(out))).With().Timestamp().Logger()
	limit := newLimiter(log)
	return log.Hook(limit), limit
}

func TestRepeatsAreLeftOutAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		log, limit := limited(&out)
		defer limit.stop()
		for range 1000 {
			log.Error().Int("zone", 7).Msg("a read failed")
		}
		log.Info().Msg("something else")
		time.Sleep(period)
		synctest.Wait()
		log.Warn().Msg("a read failed")
		log.Error().Msg("a read failed")
		want := strings.Repeat("<3>a read failed zone=7\n", burst) + "<6>something else\n" +
			"<3>995 more like this were left out: a read failed\n<4>a read failed\n<3>a read failed\n"
		if out.String() != want {
			t.Errorf("got\n%swant\n%s", &out, want)
		}
	})
}

func TestMessagesThatAllDifferAreLimitedToo(t *testing.T) {
	var out bytes.Buffer
	log, limit := limited(&out)
	for i := range 10000 {
		log.Error().Msgf("block %d", i)
	}
	limit.stop()
	if lines := strings.Count(out.String(), "\n"); lines != maxMessages+burst+1 || !strings.Contains(out.String(), "9895 more") {
		t.Errorf("%d lines:\n%s", lines, &out)
	}
}

func TestAMessageIsOneLineOfText(t *testing.T) {
	var out bytes.Buffer
	for _, format := range []zerolog.ConsoleWriter{forJournal(&out), plain(&out, false)} {
		out.Reset()
		log := zerolog.New(format)
		log.Error().Str("file", "\x00").Msg("a\x00\x1b\xff\nμ")
		if want := "a??\ufffd; μ file=\"\\x00\"\n"; !strings.HasSuffix(out.String(), want) {
			t.Errorf("got %q, want %q", &out, want)
		}
	}
}
