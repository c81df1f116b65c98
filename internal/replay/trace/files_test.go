package trace

import (
	"errors"
	"io"
	"math"
	"slices"
	"testing"

	"stld/internal/units"
)

func newFiles(t *testing.T, volumeBytes int64, fullness units.Share, seed uint64) *Files {
	t.Helper()
	f, err := NewFiles(volumeBytes, fullness, 2, seed)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestFilesFillAndThenChurn(t *testing.T) {
	for _, volumeBytes := range []int64{minVolumeBytes, 1e9 + 1, 250 * units.GiB} {
		for _, fullness := range []units.Share{minFullness, 0.8, maxFullness} {
			f := newFiles(t, volumeBytes, fullness, 1)
			live, liveCount, churned := make([]bool, f.clusters), 0, 0
			for {
				wasFilled := f.Filled()
				r, err := f.Next()
				if errors.Is(err, io.EOF) {
					break
				}
				if !isInside(r, volumeBytes) || (r.Offset|r.Length)%blockBytes != 0 || !wasFilled && (r.Op == Read || r.Op == Trim) || wasFilled && !f.Filled() {
					t.Fatalf("%d bytes at %v: %v, filled: %t", volumeBytes, fullness, r, wasFilled)
				}
				for c := max(filesJournalEnd, r.Offset/f.clusterBytes); c < (r.Offset+r.Length)/f.clusterBytes; c++ {
					if live[c] == (r.Op == Write) {
						t.Fatalf("%d bytes at %v: %v meets a cluster whose use is %t", volumeBytes, fullness, r, live[c])
					}
					live[c] = r.Op != Trim
					if r.Op == Trim {
						liveCount--
					}
					if r.Op == Write {
						liveCount++
					}
					if r.Op == Write && wasFilled {
						churned++
					}
				}
				share := float64(liveCount) / float64(f.clusters-filesJournalEnd)
				if share > float64(fullness) || f.Filled() && !wasFilled && (r.Op != Flush || share < float64(fullness)-0.001) {
					t.Fatalf("%d bytes at %v: %g full after %v", volumeBytes, fullness, share, r)
				}
			}
			if extra := churned - 2*f.clusters; extra < 0 || extra > maxFileClusters || f.maxUsed-liveCount > 2*maxFileClusters {
				t.Errorf("%d bytes at %v: of %d clusters, %d were churned and %d are live", volumeBytes, fullness, f.clusters, churned, liveCount)
			}
		}
	}
}

func TestFilesRepeat(t *testing.T) {
	requests := func(seed uint64) []Request {
		all, err := drain(newFiles(t, units.GiB, 0.8, seed))
		if err != nil {
			t.Fatal(err)
		}
		return all
	}
	if !slices.Equal(requests(1), requests(1)) || slices.Equal(requests(1), requests(2)) {
		t.Error("the seed does not decide the requests")
	}
}

func TestFilesAreAlikeOnEveryDisk(t *testing.T) {
	meanWrite := func(volumeBytes int64) float64 {
		var bytes, writes float64
		for f := newFiles(t, volumeBytes, 0.8, 1); ; {
			r, err := f.Next()
			if err != nil {
				return bytes / writes
			}
			if r.Op == Write && f.Filled() {
				bytes, writes = bytes+float64(r.Length), writes+1
			}
		}
	}
	if small, large := meanWrite(250*units.GiB), meanWrite(4*units.TiB); math.Abs(small/large-1) > 0.03 {
		t.Errorf("the churn's mean write is %g bytes on a small disk, and %g on a large one", small, large)
	}
}
