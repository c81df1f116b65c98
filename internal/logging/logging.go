// Package logging makes the daemon's log: readable on a terminal and in the
// journal, and proof against a message that repeats.
package logging

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/rs/zerolog"

	"stld/internal/cli"
)

// New returns a logger for standard error. Call stop at the end, to learn what was last left out.
func New() (log zerolog.Logger, stop func()) {
	format := plain(os.Stderr, cli.Coloured(os.Stderr))
	if inJournal, _ := journal.StderrIsJournalStream(); inJournal { // in doubt, it is not
		format = forJournal(os.Stderr)
	}
	log = zerolog.New(format).Level(zerolog.InfoLevel).With().Timestamp().Logger()
	limit := newLimiter(log)
	return log.Hook(limit), limit.stop
}

func plain(out io.Writer, colour bool) zerolog.ConsoleWriter {
	return zerolog.ConsoleWriter{Out: out, NoColor: !colour, TimeFormat: time.DateTime}
}

var priorities = map[string]journal.Priority{
	zerolog.LevelDebugValue: journal.PriDebug,
	zerolog.LevelInfoValue:  journal.PriInfo,
	zerolog.LevelWarnValue:  journal.PriWarning,
	zerolog.LevelErrorValue: journal.PriErr,
}

// forJournal leaves the time to the journal, and gives the level as the prefix that it reads.
func forJournal(out io.Writer) zerolog.ConsoleWriter {
	return zerolog.ConsoleWriter{
		Out: out, NoColor: true, PartsOrder: []string{zerolog.MessageFieldName},
		FormatPrepare: func(event map[string]any) error {
			priority, known := priorities[fmt.Sprint(event[zerolog.LevelFieldName])]
			if !known {
				priority = journal.PriCrit
			}
			event[zerolog.MessageFieldName] = fmt.Sprintf("<%d>%v", priority, event[zerolog.MessageFieldName])
			return nil
		},
	}
}
