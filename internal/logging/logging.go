// Package logging makes the daemon's log: readable on a terminal and in the
// journal, and proof against a message that repeats and a reader that stalls.
package logging

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
	"github.com/rs/zerolog"

	"stld/internal/cli"
	"stld/internal/spool"
)

// Log is a logger for standard error, which never waits for that.
type Log struct {
	zerolog.Logger
	Output *spool.Writer
	limit  *limiter
}

// New returns the log. Call Flush at the end.
func New() *Log {
	var unlimited zerolog.Logger
	output := spool.New(os.Stderr, spool.Options{Resumed: func(lines int64) {
		unlimited.Warn().Msgf("%d lines of this log were dropped, because they could not be written", lines)
	}})
	format := plain(output, cli.Coloured(os.Stderr))
	if inJournal, _ := journal.StderrIsJournalStream(); inJournal { // in doubt, it is not
		format = forJournal(output)
	}
	unlimited = zerolog.New(format).Level(zerolog.InfoLevel).With().Timestamp().Logger()
	limit := newLimiter(unlimited)
	return &Log{Logger: unlimited.Hook(limit), Output: output, limit: limit}
}

// Flush says what was last left out, and gives the reader a moment to take all lines.
func (l *Log) Flush() {
	l.limit.stop()
	l.Output.Flush()
}

// Failure logs the error that ends the daemon, whatever the limit, and flushes.
func (l *Log) Failure(err error) {
	l.limit.stop()
	l.Error().Msg(err.Error())
	l.Output.Flush()
}

func plain(out io.Writer, colour bool) zerolog.ConsoleWriter {
	return zerolog.ConsoleWriter{
		Out: out, NoColor: !colour, TimeFormat: time.DateTime,
		FormatPrepare: func(event map[string]any) error {
			event[zerolog.MessageFieldName] = printable(fmt.Sprint(event[zerolog.MessageFieldName]))
			return nil
		},
	}
}

// printable makes a message one line of text, whatever an error has quoted. Zerolog does that only for fields.
func printable(message string) string {
	return strings.Map(func(r rune) rune {
		if !strconv.IsPrint(r) {
			return '?'
		}
		return r
	}, strings.ReplaceAll(message, "\n", "; "))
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
			event[zerolog.MessageFieldName] = fmt.Sprintf("<%d>%s", priority, printable(fmt.Sprint(event[zerolog.MessageFieldName])))
			return nil
		},
	}
}
