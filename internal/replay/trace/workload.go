package trace

import (
	"fmt"
	"io"
	"math/bits"
	"math/rand/v2"
	"strings"

	"stld/internal/units"
)

const (
	blockBytes     = 4 * units.KiB
	minVolumeBytes = 16 * units.MiB
)

// A generator makes up requests for ever, in whole blocks inside its volume.
type generator func() Request

// Workload is a built-in, synthetic stream of requests.
type Workload struct {
	Name    string
	Summary string
	flushes bool
	start   func(volumeBytes int64, random *rand.Rand) generator
}

// Workloads lists the built-in workloads that have no end of their own. Files is the other.
func Workloads() []Workload {
	return []Workload{
		{"uniform-4k", "4 KiB writes, spread evenly over the volume", false, uniform},
		{"hot-cold", "4 to 16 KiB requests, 70% of them writes, on blocks of Zipf popularity", false, hotCold},
		{"stream-1", "one sequential stream of 1 MiB writes", false, streams(1)},
		{"stream-4", "four such streams, interleaved", false, streams(4)},
		{"filesystem", "files of varied size written, read and deleted, with a journal and hot metadata", true, fileSystem},
	}
}

// Synthetic returns the first requests of the named workload on a volume of the
// given size. The same arguments give the same requests.
func Synthetic(name string, volumeBytes, requests int64, seed uint64) (Source, error) {
	if err := checkVolume(volumeBytes); err != nil {
		return nil, err
	}
	if requests < 1 {
		return nil, fmt.Errorf("a workload needs at least one request, not %d", requests)
	}
	var names []string
	for _, w := range Workloads() {
		if strings.EqualFold(name, w.Name) {
			return &synthetic{next: w.start(volumeBytes, rand.New(rand.NewPCG(seed, 0))), total: requests, flushes: w.flushes}, nil
		}
		names = append(names, w.Name)
	}
	return nil, fmt.Errorf("unknown workload %q; choose one of %s, %s", name, strings.Join(names, ", "), FilesWorkload)
}

func checkVolume(volumeBytes int64) error {
	if volumeBytes < minVolumeBytes || volumeBytes > MaxEndBytes {
		return fmt.Errorf("a workload needs a volume of %v to %v, not %v",
			units.Size(minVolumeBytes), units.Size(MaxEndBytes), units.Size(volumeBytes))
	}
	return nil
}

type synthetic struct {
	next        generator
	done, total int64
	flushes     bool
}

func (s *synthetic) Next() (Request, error) {
	if s.done == s.total {
		return Request{}, io.EOF
	}
	s.done++
	return s.next(), nil
}

func (s *synthetic) Progress() (done, total int64) { return s.done, s.total }

func (s *synthetic) HasFlushes() bool { return s.flushes }

func uniform(volumeBytes int64, random *rand.Rand) generator {
	return func() Request {
		return Request{Write, random.Int64N(volumeBytes/blockBytes) * blockBytes, blockBytes}
	}
}

// hotCold keeps slots of like popularity together in runs, as a table or a file
// does, and scatters the runs over the volume.
func hotCold(volumeBytes int64, random *rand.Rand) generator {
	const (
		slotBytes = 4 * blockBytes
		runBytes  = units.MiB
		// A prime above the number of runs, so that no two runs meet.
		scatter = 2654435761
	)
	runs := volumeBytes / runBytes
	popularity := rand.NewZipf(random, 1.2, 64, uint64(runs*runBytes/slotBytes-1))
	return func() Request {
		ranked := int64(popularity.Uint64()) * slotBytes
		offset := ranked/runBytes*scatter%runs*runBytes + ranked%runBytes
		op := Read
		if random.IntN(10) < 7 {
			op = Write
		}
		return Request{op, offset, blockBytes << random.IntN(3)}
	}
}

// streams gives each stream a share of the volume, in which it wraps around. A
// share is a multiple of a power of two, so that it starts where a band does.
func streams(count int64) func(int64, *rand.Rand) generator {
	const requestBytes = units.MiB
	return func(volumeBytes int64, _ *rand.Rand) generator {
		share := volumeBytes / count
		share -= share % max(requestBytes, min(4*units.GiB, int64(1)<<(bits.Len64(uint64(share))-3)))
		var sent int64
		return func() Request {
			offset := sent%count*share + sent/count*requestBytes%share
			sent++
			return Request{Write, offset, requestBytes}
		}
	}
}
