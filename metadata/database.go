package metadata

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"golang.org/x/sys/unix"
)

const (
	jobSave     = "save"
	jobSaveOnto = "save-onto" // save, if the stored checkpoint is the one in the first frame
	jobLoad     = "load"
	jobPeek     = "peek" // load, and change nothing

	// spareBytes must be free, beside room for a compaction, before a batch is stored.
	spareBytes = 8 << 20

	// checkpointKey sorts before every page's key. Its value is the checkpoint,
	// then the sum of all pages' hashes, which shows up a page that is missing,
	// changed or out of date.
	checkpointKey = "checkpoint-1"
	pagePrefix    = "p"
)

var errDigest = errors.New("its pages do not add up to its checkpoint")

// hostError is a failure that says nothing against the database.
type hostError struct{ error }

func (e hostError) Unwrap() error { return e.error }

// lockFolder waits for the worker of a daemon that was just killed, which may
// still be closing the database in dir.
func lockFolder(dir string) (*os.File, error) {
	parent, err := os.Open(filepath.Dir(dir))
	if err != nil {
		return nil, hostError{err}
	}
	if err := unix.Flock(int(parent.Fd()), unix.LOCK_EX); err != nil {
		return nil, hostError{errors.Join(fmt.Errorf("locking %s: %w", parent.Name(), err), parent.Close())}
	}
	return parent, nil
}

// work does one job on the database in dir, which the caller has locked.
func work(job, dir string, in io.Reader, out io.Writer) error {
	settings := badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).WithDetectConflicts(false).
		WithSyncWrites(true).WithMemTableSize(4 << 20).WithNumMemtables(1).
		WithValueThreshold(2 * maxFrameBytes).WithValueLogFileSize(1 << 20). // pages never reach the value log
		WithCompression(options.None).WithBlockCacheSize(0).WithIndexCacheSize(0)
	settings = compactOnlyOnRequest(settings)
	replies := bufio.NewWriterSize(out, pipeBufferBytes)
	if job == jobSave || job == jobSaveOnto {
		return save(job, settings, &frameReader{r: bufio.NewReaderSize(in, pipeBufferBytes)}, replies)
	}
	db, err := badger.Open(settings.WithReadOnly(true))
	if err != nil && job == jobLoad {
		db, err = badger.Open(settings)
	}
	if err != nil {
		return err
	}
	err = db.View(func(txn *badger.Txn) error { return send(txn, replies) })
	return errors.Join(err, db.Close())
}

func pageHash(key, data []byte) uint64 {
	table := crc64.MakeTable(crc64.ECMA) // cached by the library
	return crc64.Update(crc64.Checksum(key, table), table, data)
}

// stored returns a copy of a key's value, or nil.
func stored(txn *badger.Txn, key []byte) ([]byte, error) {
	item, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return item.ValueCopy(nil)
}

// storedCheckpoint returns the encoded checkpoint, or nil, and the digest of all pages.
func storedCheckpoint(txn *badger.Txn) ([]byte, uint64, error) {
	value, err := stored(txn, []byte(checkpointKey))
	if err != nil || len(value) < 8 {
		return nil, 0, err
	}
	data := value[:len(value)-8]
	return data, binary.LittleEndian.Uint64(value[len(data):]) - pageHash(nil, data), nil
}

func send(txn *badger.Txn, out *bufio.Writer) error {
	checkpoint, digest, err := storedCheckpoint(txn)
	if err != nil {
		return err
	}
	if checkpoint != nil {
		writeFrame(out, Page{checkpointFrame, checkpoint})
	}
	it := txn.NewIterator(badger.IteratorOptions{Prefix: []byte(pagePrefix)})
	defer it.Close()
	for it.Rewind(); it.Valid() && checkpoint != nil; it.Next() {
		key := it.Item().Key()
		if len(key) != len(pagePrefix)+4 {
			return errPage
		}
		if err := it.Item().Value(func(data []byte) error {
			digest -= pageHash(key, data)
			writeFrame(out, Page{int(binary.BigEndian.Uint32(key[len(pagePrefix):])), data})
			return nil
		}); err != nil {
			return err
		}
	}
	if digest != 0 || it.Valid() {
		return errDigest
	}
	writeFrame(out, Page{Number: endFrame})
	return out.Flush()
}

func save(job string, settings badger.Options, frames *frameReader, replies *bufio.Writer) error {
	if err := unix.Access(settings.Dir, unix.W_OK); err != nil {
		return hostError{fmt.Errorf("cannot write in %s: %w", settings.Dir, err)}
	}
	if err := checkRoom(settings.Dir); err != nil {
		return err
	}
	db, err := badger.Open(settings)
	if err != nil {
		return err
	}
	if job == jobSaveOnto {
		err = acceptBase(db, frames, replies)
	}
	var saved []byte
	if err == nil {
		saved, err = receiveAll(db, frames)
	}
	if err = errors.Join(err, db.Close()); err != nil || saved == nil {
		return err
	}
	// Badger goes on writing to files that have been deleted or moved, so see what the path holds now.
	if db, err = badger.Open(settings.WithReadOnly(true)); err != nil {
		return err
	}
	levels := db.Levels()
	err = checkHolds(db, saved)
	if err = errors.Join(err, db.Close()); err != nil {
		return err
	}
	return compactIfDue(settings, levels)
}

// acceptBase replies only if the database holds the checkpoint in the first frame.
func acceptBase(db *badger.DB, frames *frameReader, replies *bufio.Writer) error {
	base, err := frames.next()
	if err != nil {
		return hostError{err}
	}
	if err := checkHolds(db, base.Data); err != nil {
		return err
	}
	writeFrame(replies, Page{Number: endFrame})
	return replies.Flush()
}

// checkHolds compares the stored checkpoint with an encoded one. For none, the database must be empty.
func checkHolds(db *badger.DB, want []byte) error {
	return db.View(func(txn *badger.Txn) error {
		if len(want) == 0 {
			it := txn.NewIterator(badger.IteratorOptions{})
			defer it.Close()
			it.Rewind()
			if it.Valid() {
				return errors.New("it is not empty")
			}
			return nil
		}
		checkpoint, _, err := storedCheckpoint(txn)
		if err == nil && !bytes.Equal(checkpoint, want) {
			return errors.New("it holds another checkpoint, or none")
		}
		return err
	})
}

// receiveAll stores batches until the input ends, and returns the last one's encoded checkpoint.
func receiveAll(db *badger.DB, frames *frameReader) (saved []byte, _ error) {
	for {
		var checkpoint []byte
		err := db.Update(func(txn *badger.Txn) (err error) {
			if checkpoint, err = receive(txn, frames); err != nil {
				return err
			}
			return checkRoom(db.Opts().Dir)
		})
		if errors.Is(err, errWorkerGone) { // the end of the input
			return saved, nil
		} else if err != nil {
			return nil, err
		}
		saved = checkpoint
	}
}

// receive puts one batch into txn, and returns its encoded checkpoint.
func receive(txn *badger.Txn, frames *frameReader) ([]byte, error) {
	_, digest, err := storedCheckpoint(txn)
	for err == nil {
		var page Page
		if page, err = frames.next(); err != nil {
			break
		}
		data := slices.Clone(page.Data)
		if page.Number == checkpointFrame {
			return data, txn.Set([]byte(checkpointKey), binary.LittleEndian.AppendUint64(data, digest+pageHash(nil, data)))
		}
		key := binary.BigEndian.AppendUint32([]byte(pagePrefix), uint32(page.Number))
		var old []byte
		if old, err = stored(txn, key); len(old) > 0 {
			digest -= pageHash(key, old)
		}
		if err == nil && len(data) > 0 {
			digest += pageHash(key, data)
			err = txn.Set(key, data)
		} else if err == nil && len(old) > 0 {
			err = txn.Delete(key)
		}
	}
	return nil, err
}

// checkRoom refuses to start a save that would probably fill the file system.
func checkRoom(dir string) error {
	var fs unix.Statfs_t
	entries, err := os.ReadDir(dir)
	if err = errors.Join(err, unix.Statfs(dir, &fs)); err != nil {
		return err
	}
	need := int64(spareBytes)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == tableSuffix {
			need += info.Size()
		}
	}
	if free := int64(fs.Bavail) * fs.Bsize; fs.Blocks > 0 && free < need {
		return hostError{fmt.Errorf("the file system under %s is full: %d MiB are free and a checkpoint needs %d", dir, free>>20, need>>20)}
	}
	return nil
}
