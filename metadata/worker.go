package metadata

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"golang.org/x/sys/unix"
)

const (
	workerVariable = "STLD_BADGER_WORKER"

	jobSave = "save"
	jobLoad = "load"
	jobPeek = "peek" // load, and change nothing

	// compactAtTables is the number of table files at which a save also compacts.
	// Badger's own compactors start later than most workers end.
	compactAtTables = 4
	// spareBytes must be free, beside room for a compaction, before a save starts.
	spareBytes = 8 << 20

	// checkpointKey sorts before every page's key. Its value is the checkpoint,
	// then the sum of all pages' hashes, which shows up a page that is missing,
	// changed or out of date.
	checkpointKey = "checkpoint-1"
	pagePrefix    = "p"
)

var errDigest = errors.New("its pages do not add up to its checkpoint")

// init turns this process into a worker if a Folder started it. It is here, and
// not in main, so that every program that links a Folder can be its worker.
func init() {
	if os.Getenv(workerVariable) == "" || len(os.Args) != 3 {
		return
	}
	// The end of its input stops a worker, so that a daemon's last checkpoint outlives Ctrl-C.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM)
	if err := work(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func work(job, dir string) error {
	// The worker of a daemon that was just killed may still be closing the database.
	parent, err := unix.Open(filepath.Dir(dir), unix.O_RDONLY, 0)
	if err == nil {
		err = unix.Flock(parent, unix.LOCK_EX)
	}
	if err != nil {
		return fmt.Errorf("locking %s: %w", filepath.Dir(dir), err)
	}
	settings := badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).WithDetectConflicts(false).
		WithSyncWrites(true).WithMemTableSize(4 << 20).WithNumMemtables(1).
		WithValueThreshold(2 * maxPageBytes).WithValueLogFileSize(1 << 20). // pages never reach the value log
		WithCompression(options.None).WithBlockCacheSize(0).WithIndexCacheSize(0).WithBloomFalsePositive(0).
		WithBaseTableSize(2 << 20).WithBaseLevelSize(256 << 20).WithNumCompactors(2).
		WithNumLevelZeroTables(compactAtTables).WithNumLevelZeroTablesStall(4 * compactAtTables)
	if job == jobSave {
		return save(settings)
	}
	db, err := badger.Open(settings.WithReadOnly(true))
	if err != nil && job == jobLoad {
		db, err = badger.Open(settings)
	}
	if err != nil {
		return err
	}
	return errors.Join(db.View(send), db.Close())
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

func send(txn *badger.Txn) error {
	out := bufio.NewWriterSize(os.Stdout, 64<<10)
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

func save(settings badger.Options) error {
	if err := checkRoom(settings.Dir); err != nil {
		return err
	}
	db, err := badger.Open(settings)
	if err != nil {
		return err
	}
	frames := frameReader{r: bufio.NewReaderSize(os.Stdin, 64<<10)}
	for err == nil {
		err = db.Update(func(txn *badger.Txn) error { return receive(txn, &frames) })
	}
	if errors.Is(err, errWorkerGone) { // the end of the input
		err = nil
	}
	compact := db.Levels()[0].NumTables+1 >= compactAtTables
	if err = errors.Join(err, db.Close()); err != nil || !compact {
		return err
	}
	if db, err = badger.Open(settings.WithCompactL0OnClose(true)); err != nil {
		return err
	}
	// Badger drops the old versions of a page only below the newest finished read.
	return errors.Join(db.View(func(*badger.Txn) error { return nil }), db.Close())
}

// receive puts one batch into txn.
func receive(txn *badger.Txn, frames *frameReader) error {
	_, digest, err := storedCheckpoint(txn)
	for err == nil {
		var page Page
		if page, err = frames.next(); err != nil {
			break
		}
		data := slices.Clone(page.Data)
		if page.Number == checkpointFrame {
			return txn.Set([]byte(checkpointKey), binary.LittleEndian.AppendUint64(data, digest+pageHash(nil, data)))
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
	return err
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
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == ".sst" {
			need += info.Size()
		}
	}
	if free := int64(fs.Bavail) * fs.Bsize; fs.Blocks > 0 && free < need {
		return fmt.Errorf("the file system under %s is full: %d MiB are free and a checkpoint needs %d", dir, free>>20, need>>20)
	}
	return nil
}
