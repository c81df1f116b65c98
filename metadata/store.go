package metadata

import "errors"

// Mark names a record of the journal.
type Mark struct {
	Seq uint64
	Sum uint32 // the record's checksum, which tells diverged copies of a disk apart
}

// Checkpoint describes the stored pages. They are taken a few at a time while
// the volume runs, so each is as of some record from From to Upto. Replaying
// the journal after From, at least as far as Upto, gives an exact map.
type Checkpoint struct {
	Volume     [16]byte
	From, Upto Mark
}

// Page is one page of a map. No data deletes it.
type Page struct {
	Number int
	Data   []byte
}

// MaxBatchBytes is the size of pages at which a batch must end.
const MaxBatchBytes = 256 << 10

// ErrNoCheckpoint says that a Store holds nothing yet.
var ErrNoCheckpoint = errors.New("there is no checkpoint")

// Store keeps the checkpoints of one volume. Nothing in it is needed: the disk describes itself.
type Store interface {
	// Load gives the checkpoint to accept and, unless that fails, its pages to load in order.
	Load(accept func(Checkpoint) error, load func(Page) error) error
	// Save stores the batches that next returns, each atomically with its
	// checkpoint, until one is the last.
	Save(next func() (pages []Page, c Checkpoint, last bool, err error)) error
	// SetAside empties the store, and keeps one copy of what it held.
	SetAside() error
}
