package trace

import (
	"math/rand/v2"

	"stld/internal/units"
)

const (
	fsGroups          = 8
	fsRememberedFiles = 4096
	fsChangesPerSync  = 16
	fsRequestBytes    = 512 * units.KiB
)

// fsModel imitates a journalling file system. The volume holds a circular
// journal and then groups, each with metadata at its start and files after it.
type fsModel struct {
	random  *rand.Rand
	journal region
	groups  [fsGroups]fsGroup
	files   [fsRememberedFiles]extent // a ring of the newest; a deleted one is empty
	created int
	changes int
	// pending is the rest of one operation: at most a 16 MiB file and a commit.
	pending []Request
}

type fsGroup struct {
	metadata extent
	data     region
}

type extent struct{ offset, length int64 }

// A region hands out its space in order, and starts again when that runs out.
type region struct {
	extent
	used int64
}

func (r *region) take(length int64) extent {
	length = min(length, r.length)
	if r.used+length > r.length {
		r.used = 0
	}
	r.used += length
	return extent{r.offset + r.used - length, length}
}

func fileSystem(volumeBytes int64, random *rand.Rand) generator {
	wholeBlocks := func(n int64) int64 { return n - n%blockBytes }
	fs := &fsModel{random: random}
	fs.journal.length = wholeBlocks(min(volumeBytes/16, 128*units.MiB))
	groupBytes := wholeBlocks((volumeBytes - fs.journal.length) / fsGroups)
	metadataBytes := wholeBlocks(min(groupBytes/32, 16*units.MiB))
	for i := range fs.groups {
		start := fs.journal.length + int64(i)*groupBytes
		fs.groups[i].metadata = extent{start, metadataBytes}
		fs.groups[i].data.extent = extent{start + metadataBytes, groupBytes - metadataBytes}
	}
	sent := 0
	return func() Request {
		for sent == len(fs.pending) {
			fs.pending, sent = fs.pending[:0], 0
			fs.operate()
		}
		sent++
		return fs.pending[sent-1]
	}
}

func (fs *fsModel) operate() {
	file := &fs.files[fs.random.IntN(max(1, min(fs.created, len(fs.files))))]
	switch roll := fs.random.IntN(100); {
	case roll < 45 || file.length == 0:
		fs.create()
	case roll < 80:
		fs.transfer(Read, *file)
		return
	case roll < 95:
		fs.transfer(Write, extent{file.offset + fs.random.Int64N(file.length/blockBytes)*blockBytes, blockBytes})
	default:
		fs.pending = append(fs.pending, Request{Trim, file.offset, file.length})
		*file = extent{}
	}
	if fs.changes++; fs.changes%fsChangesPerSync == 0 {
		fs.commit()
	}
}

// create writes a file of 4 KiB to 16 MiB; most are small.
func (fs *fsModel) create() {
	blocks := 1 + fs.random.Int64N(1<<fs.skewed(13))
	file := fs.groups[fs.skewed(fsGroups)].data.take(blocks * blockBytes)
	fs.files[fs.created%len(fs.files)] = file
	fs.created++
	fs.transfer(Write, file)
}

// commit appends to the journal, flushes, and writes metadata in place.
func (fs *fsModel) commit() {
	changed := 2 + fs.random.Int64N(fsChangesPerSync)
	fs.transfer(Write, fs.journal.take((changed+2)*blockBytes))
	fs.pending = append(fs.pending, Request{Op: Flush})
	for range changed {
		metadata := fs.groups[fs.skewed(fsGroups)].metadata
		block := fs.skewed(1 + fs.skewed(metadata.length/blockBytes))
		fs.transfer(Write, extent{metadata.offset + block*blockBytes, blockBytes})
	}
}

// skewed draws a number below n, a small one more often.
func (fs *fsModel) skewed(n int64) int64 { return fs.random.Int64N(1 + fs.random.Int64N(n)) }

func (fs *fsModel) transfer(op Op, e extent) {
	for done := int64(0); done < e.length; done += fsRequestBytes {
		fs.pending = append(fs.pending, Request{op, e.offset + done, min(fsRequestBytes, e.length-done)})
	}
}
