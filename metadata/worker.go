package metadata

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	workerVariable = "STLD_BADGER_WORKER"
	// workerPatience is how long the worker may neither read nor write before it is killed.
	workerPatience = time.Minute
	maxStderrBytes = 4096
	// exitHostError is the worker's status after a hostError. Badger exits with 1, and a panic with 2.
	exitHostError = 3
)

// canBeWorker is true of this module's commands and tests, whose init functions are safe to run again.
var canBeWorker = sync.OnceValue(func() bool {
	build, ok := debug.ReadBuildInfo()
	if !ok {
		return false
	}
	isTest := strings.HasPrefix(build.Path, "stld/") && strings.HasSuffix(build.Path, ".test")
	return isTest || build.Path == "stld/cmd/stld" || build.Path == "stld/cmd/stlctl"
})

// init turns this process into a worker if a Folder started it. It is here, and
// not in main, so that a test can be its own worker.
func init() {
	if os.Getenv(workerVariable) == "" || len(os.Args) != 3 {
		return
	}
	// The end of its input stops a worker, so that a daemon's last checkpoint outlives Ctrl-C.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM)
	go limitMappedTables()
	err := serveJob(os.Args[1], os.Args[2])
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, err)
	if errors.As(err, new(hostError)) {
		os.Exit(exitHostError)
	}
	os.Exit(1)
}

func serveJob(job, dir string) error {
	lock, err := lockFolder(dir)
	if err != nil {
		return err
	}
	err = work(job, dir, os.Stdin, os.Stdout)
	return errors.Join(err, lock.Close())
}

// runInWorker starts a worker, talks to it and waits for it.
func runInWorker(job, dir string, talk conversation) error {
	ctx, kill := context.WithCancel(context.Background())
	defer kill()
	watch := time.AfterFunc(workerPatience, kill)
	defer watch.Stop()

	var stderr headBuffer
	// This name still works after an upgrade has replaced the program's file.
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args = []string{"stld-badger", job, dir}
	// With fewer threads, those of a compaction leave none for limitMappedTables.
	cmd.Env, cmd.Stderr = []string{workerVariable + "=1", "GOGC=30", "GOMEMLIMIT=32MiB", "GOMAXPROCS=8"}, &stderr
	// Under the race detector, each worker would otherwise wait a second at its exit.
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting Badger's worker: %w", err)
	}
	err := converse(talk, stdin, stdout, func() { watch.Reset(workerPatience) })
	if exit := cmd.Wait(); exit != nil {
		return workerError{stderr.cause(exit, cmd.ProcessState.ExitCode())}
	}
	return err
}

// converse talks, ends the job's input, and waits for the end of its output.
func converse(talk conversation, to io.WriteCloser, from io.Reader, alive func()) error {
	err := talk(bufio.NewWriterSize(to, pipeBufferBytes), bufio.NewReaderSize(from, pipeBufferBytes), alive)
	_ = to.Close()                   // the job's result tells what it missed
	_, _ = io.Copy(io.Discard, from) // likewise
	return err
}

// headBuffer keeps the start of what a worker prints.
type headBuffer struct{ text []byte }

func (h *headBuffer) Write(p []byte) (int, error) {
	h.text = append(h.text, p[:min(len(p), maxStderrBytes-len(h.text))]...)
	return len(p), nil
}

// cause explains a worker's exit. Its code is negative if it was killed.
func (h *headBuffer) cause(exit error, code int) error {
	if bytes.Contains(h.text, []byte("SIGBUS")) {
		return hostError{errors.New("the file system under Badger is full or failing (SIGBUS)")}
	}
	err := fmt.Errorf("the worker that runs Badger ended: %w", exit)
	lines := strings.Split(string(h.text), "\n")
	if i := slices.IndexFunc(lines, func(line string) bool { return line != "" }); i >= 0 {
		err = errors.New(lines[i])
	}
	if code < 0 || code == exitHostError {
		return hostError{err}
	}
	return err
}
