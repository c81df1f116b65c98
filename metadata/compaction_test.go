package metadata

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// churn is a database of equal pages, which it changes three at a time.
type churn struct {
	Folder
	pages, pageBytes int
	random           *rand.ChaCha8
	seq              uint64
}

func newChurn(t testing.TB, databaseBytes, pageBytes int) *churn {
	c := &churn{Folder: Folder{Dir: t.TempDir()}, pages: databaseBytes / pageBytes, pageBytes: pageBytes, random: rand.NewChaCha8([32]byte{})}
	n := 0
	if err := c.Save(func() (batch []Page, _ Checkpoint, last bool, _ error) {
		for ; n < c.pages && len(batch)*pageBytes < MaxBatchBytes; n++ {
			batch = append(batch, c.page(n))
		}
		return batch, Checkpoint{}, n == c.pages, nil
	}); err != nil {
		t.Fatal(err)
	}
	return c
}

func (c *churn) page(n int) Page {
	p := Page{n * (1 << 31 / c.pages), make([]byte, c.pageBytes)}
	_, _ = c.random.Read(p.Data) // it never fails
	return p
}

func (c *churn) checkpoint(t testing.TB) {
	pick := func() Page { return c.page(int(c.random.Uint64() % uint64(c.pages))) }
	c.seq++
	if err := savePages(c.Folder, c.seq, pick(), pick(), pick()); err != nil {
		t.Fatal(err)
	}
}

// tables notes the size of each table file in sizes, and returns their sum.
func (c *churn) tables(t testing.TB, sizes map[string]int64) (total int64) {
	paths, globErr := filepath.Glob(filepath.Join(c.Dir, databaseName, "*.sst"))
	for _, path := range paths {
		info, err := os.Stat(path)
		if err = errors.Join(err, globErr); err != nil {
			t.Fatal(err)
		}
		sizes[path] = info.Size()
		total += info.Size()
	}
	return total
}

func TestSavesWriteInProportionToWhatChanged(t *testing.T) {
	const databaseBytes, checkpoints = 16 << 20, 100
	for _, pageBytes := range []int{2 << 10, 64 << 10} {
		c, sizes := newChurn(t, databaseBytes, pageBytes), map[string]int64{}
		written, largest := -c.tables(t, sizes), int64(0)
		for range checkpoints {
			c.checkpoint(t)
			largest = max(largest, c.tables(t, sizes))
		}
		for _, size := range sizes {
			written += size
		}
		if changed := int64(checkpoints * 3 * pageBytes); written > 4*changed || largest > databaseBytes*7/4 {
			t.Errorf("pages of %d bytes: %d bytes of tables were written for %d changed, and they grew to %d", pageBytes, written, changed, largest)
		}
		if seq, pages, err := loadPages(c.Folder); err != nil || seq != checkpoints || len(pages) != c.pages {
			t.Errorf("loaded checkpoint %d with %d pages: %v", seq, len(pages), err)
		}
	}
}

// Run it with -benchtime 400x, and TMPDIR on a disk: the kernel counts no writes to tmpfs.
func BenchmarkCheckpointOfThreePages(b *testing.B) {
	for _, size := range []struct{ databaseMiB, pageKiB int }{{26, 100}, {26, 4}, {100, 100}} {
		b.Run(fmt.Sprintf("%dMiB/%dKiB", size.databaseMiB, size.pageKiB), func(b *testing.B) {
			c, largest := newChurn(b, size.databaseMiB<<20, size.pageKiB<<10), int64(0)
			before := workersUsage(b)
			for b.Loop() {
				c.checkpoint(b)
				largest = max(largest, c.tables(b, map[string]int64{}))
			}
			after := workersUsage(b)
			b.ReportMetric(float64(after.Oublock-before.Oublock)/2/float64(b.N), "KiB-written/op")
			b.ReportMetric(float64(largest>>20), "MiB-folder")
			b.ReportMetric(float64(after.Maxrss>>10), "MiB-worker")
		})
	}
}

func BenchmarkLoadOf100MiB(b *testing.B) {
	c := newChurn(b, 100<<20, 100<<10)
	for range 120 {
		c.checkpoint(b)
	}
	for b.Loop() {
		if err := c.Load(func(Checkpoint) error { return nil }, func(Page) error { return nil }); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(workersUsage(b).Maxrss>>10), "MiB-worker")
}

func workersUsage(b *testing.B) (usage syscall.Rusage) {
	if err := syscall.Getrusage(syscall.RUSAGE_CHILDREN, &usage); err != nil {
		b.Fatal(err)
	}
	return usage
}
