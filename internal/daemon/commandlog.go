package daemon

import (
	"os"
	"sync/atomic"

	"stld/internal/spool"
)

const commandLogBatchBytes = 64 << 10

// commandLog is the zbd.CommandWriter of a volume in service. If its file stalls
// or fails, that costs lines and never a flush.
type commandLog struct {
	*spool.Writer
	file *lazyFile
}

func newCommandLog(path string) commandLog {
	file := &lazyFile{path: path}
	return commandLog{spool.New(file, spool.Options{BatchBytes: commandLogBatchBytes}), file}
}

func (l commandLog) Flush() error {
	l.Writer.Flush()
	return nil
}

func (l commandLog) Close() error {
	l.Writer.Flush()
	if f := l.file.open.Load(); f != nil {
		_ = f.Close() // a log is no reason to fail a stop
	}
	return nil
}

// lazyFile is opened by the first write that can, since opening too may fail or wait.
type lazyFile struct {
	path string
	open atomic.Pointer[os.File]
}

func (f *lazyFile) Write(p []byte) (int, error) {
	if f.open.Load() == nil {
		file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
		if err != nil {
			return 0, err
		}
		f.open.Store(file)
	}
	return f.open.Load().Write(p)
}
