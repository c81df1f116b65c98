package trace

import (
	"fmt"
	"io"
	"math/rand/v2"

	"stld/internal/bitmap"
	"stld/internal/units"
)

// FilesWorkload names the workload that NewFiles makes.
const FilesWorkload = "files"

const (
	// A file has 1 to maxFileClusters clusters, evenly spread over the powers of two.
	fileSizeOctaves = 9
	maxFileClusters = 1 << fileSizeOctaves
	// maxFileExtents bounds a file's memory. A file that would need more is cut short.
	maxFileExtents = 8

	// Clusters keep their size on every volume from 8 GiB to 64 TiB, so that runs can be compared.
	usualClusterBytes = 256 * units.KiB
	minClusters       = 64 * maxFileClusters
	maxClusters       = 1 << 28

	filesRequestBytes   = 16 * units.MiB
	filesPerRead        = 8
	filesJournalEnd     = 128 // clusters
	filesCommitClusters = 1024
	filesCommitBytes    = 64 * units.KiB

	minFullness, maxFullness = 0.01, 0.99
	maxChurn                 = 100
)

// Files is the life of an object store on an empty volume. It writes files until
// the volume is as full as asked: that is the fill. In the churn it deletes and
// trims files at random to make room for new ones, and reads some. Its allocator
// takes the next free clusters, round and round the volume.
//
// It keeps a bit for each cluster and a list of the files, so its memory grows with the
// volume up to 64 TiB, and not with the length of the churn.
type Files struct {
	random       *rand.Rand
	clusterBytes int64
	clusters     int
	taken        bitmap.Bitmap
	cursor       int
	files        []storedFile

	// All of these count clusters.
	used, maxUsed, uncommitted int
	written, total             int64

	commits int64
	filling bool
	queue   []Request // of one step: a file, and the deletions that make room for it
	sent    int
}

type storedFile []clusterRun

type clusterRun struct{ first, count int32 }

// NewFiles fills the share fullness of a volume, and then writes the share churn
// of it again. The same arguments give the same requests.
func NewFiles(volumeBytes int64, fullness, churn units.Share, seed uint64) (*Files, error) {
	if err := checkVolume(volumeBytes); err != nil {
		return nil, err
	}
	if fullness < minFullness || fullness > maxFullness {
		return nil, fmt.Errorf("--fullness %v is not from %v to %v", fullness, units.Share(minFullness), units.Share(maxFullness))
	}
	if churn <= 0 || churn > maxChurn {
		return nil, fmt.Errorf("--churn %v is not above 0%% and at most %v", churn, units.Share(maxChurn))
	}
	f := &Files{random: rand.New(rand.NewPCG(seed, 0)), clusterBytes: usualClusterBytes, cursor: filesJournalEnd, filling: true}
	for volumeBytes/f.clusterBytes < minClusters && f.clusterBytes > blockBytes {
		f.clusterBytes /= 2
	}
	for volumeBytes/f.clusterBytes > maxClusters {
		f.clusterBytes *= 2
	}
	f.clusters = int(volumeBytes / f.clusterBytes)
	f.taken = bitmap.New(f.clusters)
	f.maxUsed = int(float64(fullness) * float64(f.clusters-filesJournalEnd))
	f.total = int64(f.maxUsed) + max(1, int64(float64(churn)*float64(f.clusters)))
	return f, nil
}

// Next implements Source.
func (f *Files) Next() (Request, error) {
	if f.sent == len(f.queue) {
		if f.written >= f.total {
			return Request{}, io.EOF
		}
		f.queue, f.sent = f.queue[:0], 0
		f.step()
	}
	f.sent++
	return f.queue[f.sent-1], nil
}

// Progress implements Source.
func (f *Files) Progress() (done, total int64) { return min(f.written, f.total), f.total }

// HasFlushes implements Source.
func (f *Files) HasFlushes() bool { return true }

// Filled reports whether Next has returned the last request of the fill, which is a flush.
func (f *Files) Filled() bool {
	return !f.filling && (f.written > int64(f.maxUsed) || f.sent == len(f.queue))
}

func (f *Files) step() {
	size := f.fileSize()
	if f.filling {
		f.create(min(size, f.maxUsed-f.used))
		f.filling = f.used < f.maxUsed
		if !f.filling || f.uncommitted >= filesCommitClusters {
			f.commit()
		}
		return
	}
	for f.used+size > f.maxUsed {
		f.remove(f.random.IntN(len(f.files)))
	}
	f.create(size)
	if f.random.IntN(filesPerRead) == 0 {
		f.transfer(Read, f.files[f.random.IntN(len(f.files))])
	}
	if f.uncommitted >= filesCommitClusters {
		f.commit()
	}
}

// fileSize uses no floating point, so that every CPU gives the same.
func (f *Files) fileSize() int {
	least := 1 << f.random.IntN(fileSizeOctaves)
	return min(least+f.random.IntN(least), f.maxUsed)
}

func (f *Files) create(clusters int) {
	var file storedFile
	for clusters > 0 && len(file) < maxFileExtents {
		run := f.allocate(clusters)
		file = append(file, run)
		count := int(run.count)
		clusters -= count
		f.used += count
		f.uncommitted += count
		f.written += int64(count)
	}
	f.files = append(f.files, file)
	f.transfer(Write, file)
}

// allocate takes the next free run, up to a length. There must be one.
func (f *Files) allocate(most int) clusterRun {
	first := f.taken.NextClear(f.cursor, f.clusters)
	if first == f.clusters {
		first = f.taken.NextClear(filesJournalEnd, f.clusters)
	}
	f.cursor = f.taken.NextSet(first, min(first+most, f.clusters))
	f.taken.AddRange(first, f.cursor)
	return clusterRun{int32(first), int32(f.cursor - first)}
}

func (f *Files) remove(index int) {
	for _, run := range f.files[index] {
		for i := range run.count {
			f.taken.Remove(int(run.first + i))
		}
		f.used -= int(run.count)
		f.queue = append(f.queue, Request{Trim, int64(run.first) * f.clusterBytes, int64(run.count) * f.clusterBytes})
	}
	last := len(f.files) - 1
	f.files[index] = f.files[last]
	f.files = f.files[:last]
}

func (f *Files) transfer(op Op, file storedFile) {
	for _, run := range file {
		end := int64(run.first+run.count) * f.clusterBytes
		for at := int64(run.first) * f.clusterBytes; at < end; at += filesRequestBytes {
			f.queue = append(f.queue, Request{op, at, min(end-at, filesRequestBytes)})
		}
	}
}

// commit makes the files durable, and then a record in the journal at the volume's start.
func (f *Files) commit() {
	record := Request{Write, f.commits * filesCommitBytes % (filesJournalEnd * f.clusterBytes), filesCommitBytes}
	f.queue = append(f.queue, Request{Op: Flush}, record, Request{Op: Flush})
	f.commits++
	f.uncommitted = 0
}
