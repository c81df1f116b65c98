package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"stld/internal/cli"
)

// colour is a parameter of the terminal's SGR sequence.
type colour string

const (
	red     colour = "31"
	green   colour = "32"
	yellow  colour = "33"
	blue    colour = "34"
	magenta colour = "35"
	cyan    colour = "36"
	faint   colour = "2"
)

// screen gathers a command's output, so that it is written at once.
type screen struct {
	bytes.Buffer
	out           io.Writer
	coloured      bool
	width, height int
}

func screenOf(cmd *cobra.Command) *screen {
	s := &screen{out: cmd.OutOrStdout(), coloured: cli.Coloured(cmd.OutOrStdout()), width: 80, height: 24}
	if f, ok := s.out.(*os.File); ok {
		if width, height, err := term.GetSize(int(f.Fd())); err == nil && width > 0 && height > 0 {
			s.width, s.height = width, height
		}
	}
	return s
}

func (s *screen) linef(format string, args ...any) { _, _ = fmt.Fprintf(s, format+"\n", args...) }

func (s *screen) paint(c colour, text string) string {
	if !s.coloured {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}

// wrap writes text within the screen's width. Lines after the first are indented as far as lead is long.
func (s *screen) wrap(lead, text string) {
	line := lead
	for i, word := range strings.Fields(text) {
		if i > 0 && len(line)+1+len(word) > s.width {
			s.linef("%s", line)
			line = strings.Repeat(" ", len(lead))
		} else if i > 0 {
			line += " "
		}
		line += word
	}
	s.linef("%s", line)
}

// table aligns rows. Only the last column may have colour.
func (s *screen) table(rows [][]string) {
	w := tabwriter.NewWriter(s, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		_, _ = fmt.Fprintln(w, strings.Join(row, "\t")) // a buffer takes all
	}
	_ = w.Flush()
}

func (s *screen) show() error {
	_, err := s.WriteTo(s.out)
	return err
}

// say writes one line of output.
func say(cmd *cobra.Command, format string, args ...any) error {
	s := screenOf(cmd)
	s.linef(format, args...)
	return s.show()
}

func showJSON[T any](cmd *cobra.Command, value T) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// humanBytes gives up to three digits, as in "13.5 TiB" and "32 MiB".
func humanBytes(n int64) string {
	number, unit, _ := strings.Cut(humanize.IBytesN(uint64(max(n, 0)), 3), " ")
	if strings.Contains(number, ".") {
		number = strings.TrimSuffix(strings.TrimRight(number, "0"), ".")
	}
	return number + " " + unit
}

func humanSeconds(seconds float64) string {
	switch d := time.Duration(seconds * float64(time.Second)); {
	case d < time.Minute:
		return humanize.FtoaWithDigits(seconds, 1) + " s"
	case d < time.Hour:
		return fmt.Sprintf("%d min", d/time.Minute)
	case d < 48*time.Hour:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	default:
		return fmt.Sprintf("%d days", d/(24*time.Hour))
	}
}

// counted gives a number with its noun, as in "1 zone" and "55,880 zones".
func counted[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// meter is a progress bar on standard error, if a person watches both outputs.
type meter struct {
	out io.Writer // nil: no bar
	bar *progressbar.ProgressBar
}

func meterOf(cmd *cobra.Command) *meter {
	if !cli.IsTerminal(cmd.ErrOrStderr()) || !cli.IsTerminal(cmd.OutOrStdout()) {
		return &meter{}
	}
	return &meter{out: cmd.ErrOrStderr()}
}

func (m *meter) set(label string, done, total int) {
	if m.out == nil || total == 0 {
		return
	}
	if m.bar == nil {
		m.bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(m.out), progressbar.OptionSetWidth(20),
			progressbar.OptionShowCount(), progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
	}
	m.bar.Describe(label)
	_ = m.bar.Set(done) // the work matters, not its picture
}

func (m *meter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}
