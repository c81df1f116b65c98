package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"stld/internal/replay"
)

// checkReplayPage finds the likely mistakes in --html before a long run, and not after it.
func checkReplayPage(path string, inputs ...string) error {
	if path == "" {
		return nil
	}
	if folder, err := os.Stat(filepath.Dir(path)); err != nil || !folder.IsDir() {
		return fmt.Errorf("--html %s: there is no folder %s. Make it, or choose another path", path, filepath.Dir(path))
	}
	page, err := os.Stat(path)
	if err == nil && page.IsDir() {
		return fmt.Errorf("--html %s is a folder. Name a file, such as report.html", path)
	}
	for _, input := range inputs {
		if info, err := os.Stat(input); err == nil && os.SameFile(page, info) {
			return fmt.Errorf("--html %s would overwrite an input of this run. Choose another path", path)
		}
	}
	return nil
}

func writeReplayPage(path string, report *replay.Report) error {
	if path == "" {
		return nil
	}
	var page bytes.Buffer
	err := report.WriteHTML(&page)
	if err == nil {
		err = os.WriteFile(path, page.Bytes(), 0o666)
	}
	if err != nil {
		return fmt.Errorf("--html: %w", err)
	}
	return nil
}

// replayBar shows the progress of each pass over the input, on a terminal only.
type replayBar struct {
	terminal io.Writer // or nil
	pass     string
	bar      *progressbar.ProgressBar
}

func newReplayBar(w io.Writer) *replayBar {
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return &replayBar{terminal: w}
	}
	return &replayBar{}
}

func (b *replayBar) show(pass string, done, total int64) {
	if b.terminal == nil {
		return
	}
	if pass != b.pass {
		b.clear()
		options := []progressbar.Option{
			progressbar.OptionSetWriter(b.terminal), progressbar.OptionSetDescription(pass),
			progressbar.OptionThrottle(100 * time.Millisecond), progressbar.OptionSetSpinnerChangeInterval(0),
		}
		if total < 0 {
			options = append(options, progressbar.OptionShowIts(), progressbar.OptionSetItsString("requests"))
		}
		b.pass, b.bar = pass, progressbar.NewOptions64(total, options...)
	}
	if total >= 0 && total != b.bar.GetMax64() {
		b.bar.ChangeMax64(total)
	}
	_ = b.bar.Set64(done) // a bar that cannot be drawn must not stop the run
}

func (b *replayBar) clear() {
	if b.bar != nil {
		_ = b.bar.Clear() // as above
	}
}
