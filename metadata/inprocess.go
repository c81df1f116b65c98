package metadata

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
)

// runInProcess does a job in a goroutine, for a program that cannot be a worker.
func runInProcess(job, dir string, talk conversation) error {
	in, to := io.Pipe()
	from, out := io.Pipe()
	result := make(chan error, 1)
	go func() {
		err := workGuarded(job, dir, in, out)
		result <- errors.Join(err, in.Close(), out.Close())
	}()
	err := converse(talk, to, from, func() {})
	if failure := <-result; failure != nil {
		return workerError{failure}
	}
	return err
}

// workGuarded turns Badger's panics into errors. Badger reads tables in
// goroutines of its own, where none can be caught, so they are read here first.
func workGuarded(job, dir string, in io.Reader, out io.Writer) (err error) {
	lock, err := lockFolder(dir)
	if err != nil {
		return err
	}
	debug.SetPanicOnFault(true)
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the database in %s is damaged: %.200s", dir, fmt.Sprint(cause))
		}
		err = errors.Join(err, lock.Close())
	}()
	entries, err := os.ReadDir(dir)
	if err != nil {
		return hostError{err}
	}
	for _, entry := range entries {
		if _, isTable := table.ParseFileID(entry.Name()); !isTable {
			continue
		}
		if err := verifyTable(filepath.Join(dir, entry.Name())); err != nil {
			return err
		}
	}
	return work(job, dir, in, out)
}

func verifyTable(path string) error {
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close(-1) }() // it was only read
	t, err := table.OpenTable(file, table.Options{ChkMode: options.OnBlockRead})
	if err != nil {
		return err
	}
	return t.VerifyChecksum()
}
