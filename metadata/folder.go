package metadata

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
)

const (
	databaseName = "badger"
	asideName    = "badger.set-aside"
)

// ErrDiverged is wrapped by the error for a database that a save cannot build
// on: it was deleted, replaced or damaged. Set it aside, and save every page.
var ErrDiverged = errors.New("the database is not as the last checkpoint left it")

// Folder is a Store in a Badger database. It takes pages of up to 128 KiB.
//
// Badger writes through memory maps and panics on some damaged files, so a
// failing file system kills the process that holds it. stld and stlctl
// therefore run it in a worker: a second process of the same program, which
// lives for one Load or Save. Any other program runs Badger in its own process,
// since a second one would run its init functions again; there the tables and
// the free space are checked before Badger is given them.
type Folder struct {
	Dir string
	// ReadOnly keeps Load from repairing a database that a crash left open.
	ReadOnly bool
}

// Load implements Store.
func (f Folder) Load(accept func(Checkpoint) error, load func(Page) error) error {
	if f.missing() {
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
	if err := os.MkdirAll(f.database(), 0o700); err != nil {
		return err
	}
	return f.run(jobSave, func(to *bufio.Writer, _ *bufio.Reader, alive func()) error {
		return sendBatches(to, next, alive)
	})
}

// SaveOnto is Save for pages that complete the checkpoint base, or an empty
// database if base is nil. If the database holds anything else, it does not call
// next, and its error wraps ErrDiverged. So it does if the database is lost during
// the save. Damage to pages that the save does not touch is left for Load to find.
func (f Folder) SaveOnto(base *Checkpoint, next func() ([]Page, Checkpoint, bool, error)) error {
	first := Page{Number: checkpointFrame}
	if base != nil {
		if f.missing() {
			return fmt.Errorf("%w: %s is gone", ErrDiverged, f.database())
		}
		first.Data = encodeCheckpoint(*base)
	}
	if err := os.MkdirAll(f.database(), 0o700); err != nil {
		return err
	}
	err := f.run(jobSaveOnto, func(to *bufio.Writer, from *bufio.Reader, alive func()) error {
		writeFrame(to, first)
		if err := to.Flush(); err != nil {
			return errWorkerGone
		}
		replies := frameReader{r: from}
		if _, err := replies.next(); err != nil {
			return err
		}
		return sendBatches(to, next, alive)
	})
	if errors.As(err, new(workerError)) && !errors.As(err, new(hostError)) {
		return fmt.Errorf("%w: %w", ErrDiverged, err)
	}
	return err
}

func sendBatches(to *bufio.Writer, next func() ([]Page, Checkpoint, bool, error), alive func()) error {
	for {
		pages, c, last, err := next()
		if err != nil {
			return err
		}
		alive()
		for _, page := range pages {
			if page.Number < 0 || int64(page.Number) > math.MaxUint32 || len(page.Data) > maxFrameBytes {
				return fmt.Errorf("%w: number %d, of %d bytes", errPage, page.Number, len(page.Data))
			}
			writeFrame(to, page)
		}
		writeFrame(to, Page{checkpointFrame, encodeCheckpoint(c)})
		if err := to.Flush(); err != nil {
			return errWorkerGone
		}
		if last {
			return nil
		}
	}
}

// SetAside implements Store.
func (f Folder) SetAside() error {
	database, aside := f.database(), filepath.Join(f.Dir, asideName)
	if _, err := os.Lstat(database); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := os.RemoveAll(aside); err != nil {
		return err
	}
	return os.Rename(database, aside)
}

func (f Folder) database() string { return filepath.Join(f.Dir, databaseName) }

func (f Folder) missing() bool {
	_, err := os.Stat(f.database())
	return errors.Is(err, fs.ErrNotExist)
}

// A conversation is the Folder's side of a job. It calls alive whenever the job advances.
type conversation func(to *bufio.Writer, from *bufio.Reader, alive func()) error

// workerError is a failure on Badger's side of a job. It outweighs whatever was made of that side's output.
type workerError struct{ error }

func (e workerError) Unwrap() error { return e.error }

func (f Folder) run(job string, talk conversation) error {
	if canBeWorker() {
		return runInWorker(job, f.database(), talk)
	}
	return runInProcess(job, f.database(), talk)
}
