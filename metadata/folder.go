package metadata

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	databaseName = "badger"
	asideName    = "badger.set-aside"
	// workerPatience is how long the worker may neither read nor write before it is killed.
	workerPatience = time.Minute
	maxStderrBytes = 4096
)

// Folder is a Store in a Badger database.
//
// Badger runs in a worker: a second process of the same program, which lives
// for one Load or Save. Badger writes through memory maps and panics on some
// damaged files, so a full or failing file system kills the process that holds
// it, and that must not be the one that serves the disk.
type Folder struct {
	Dir string
	// ReadOnly keeps Load from mending a database that a crash left open.
	ReadOnly bool
}

// Load implements Store.
func (f Folder) Load(accept func(Checkpoint) error, load func(Page) error) error {
	if _, err := os.Stat(filepath.Join(f.Dir, databaseName)); errors.Is(err, fs.ErrNotExist) {
		return ErrNoCheckpoint
	}
	job := jobLoad
	if f.ReadOnly {
		job = jobPeek
	}
	return f.run(job, func(_ *bufio.Writer, from *bufio.Reader, alive func()) error {
		frames := frameReader{r: from}
		page, err := frames.next()
		if err != nil {
			return err
		}
		if page.Number != checkpointFrame {
			return ErrNoCheckpoint
		}
		c, err := decodeCheckpoint(page.Data)
		if err == nil {
			err = accept(c)
		}
		for err == nil {
			alive()
			if page, err = frames.next(); err != nil || page.Number == endFrame {
				break
			}
			err = load(page)
		}
		return err
	})
}

// Save implements Store.
func (f Folder) Save(next func() ([]Page, Checkpoint, bool, error)) error {
	if err := os.MkdirAll(filepath.Join(f.Dir, databaseName), 0o700); err != nil {
		return err
	}
	return f.run(jobSave, func(to *bufio.Writer, _ *bufio.Reader, alive func()) error {
		for {
			pages, c, last, err := next()
			if err != nil {
				return err
			}
			alive()
			for _, page := range pages {
				writeFrame(to, page)
			}
			writeFrame(to, Page{checkpointFrame, encodeCheckpoint(c)})
			if to.Flush() != nil {
				return errWorkerGone
			}
			if last {
				return nil
			}
		}
	})
}

// SetAside implements Store.
func (f Folder) SetAside() error {
	database, aside := filepath.Join(f.Dir, databaseName), filepath.Join(f.Dir, asideName)
	if _, err := os.Lstat(database); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := os.RemoveAll(aside); err != nil {
		return err
	}
	return os.Rename(database, aside)
}

// run starts a worker, talks to it and waits for it.
func (f Folder) run(job string, talk func(to *bufio.Writer, from *bufio.Reader, alive func()) error) error {
	ctx, kill := context.WithCancel(context.Background())
	defer kill()
	watch := time.AfterFunc(workerPatience, kill)
	defer watch.Stop()

	var stderr headBuffer
	// This name still works after an upgrade has replaced the program's file.
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args = []string{"stld-badger", job, filepath.Join(f.Dir, databaseName)}
	cmd.Env, cmd.Stderr = []string{workerVariable + "=1", "GOGC=30", "GOMEMLIMIT=32MiB"}, &stderr
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting Badger's worker: %w", err)
	}
	err := talk(bufio.NewWriterSize(stdin, 64<<10), bufio.NewReaderSize(stdout, 64<<10), func() { watch.Reset(workerPatience) })
	_ = stdin.Close()                    // the worker's exit status tells what it missed
	_, _ = io.Copy(io.Discard, stdout)   // likewise
	if exit := cmd.Wait(); exit != nil { // it outweighs whatever was made of the worker's output
		return stderr.cause(exit)
	}
	return err
}

// headBuffer keeps the start of what a worker prints.
type headBuffer struct{ text []byte }

func (h *headBuffer) Write(p []byte) (int, error) {
	h.text = append(h.text, p[:min(len(p), maxStderrBytes-len(h.text))]...)
	return len(p), nil
}

func (h *headBuffer) cause(exit error) error {
	if bytes.Contains(h.text, []byte("SIGBUS")) {
		return errors.New("the file system under Badger is full or failing (SIGBUS)")
	}
	lines := strings.Split(string(h.text), "\n")
	if i := slices.IndexFunc(lines, func(line string) bool { return line != "" }); i >= 0 {
		return errors.New(lines[i])
	}
	return fmt.Errorf("the worker that runs Badger ended: %w", exit)
}
