package replay

import (
	"math"
	"math/bits"
)

// stepBits gives each doubling of the latency 128 buckets, so a percentile is at most 0.8% too high.
const stepBits = 7

// histogram counts latencies, in 57 KiB.
type histogram struct {
	counts  [(64 - stepBits) << stepBits]int64
	total   int64
	longest float64
}

func bucketOf(seconds float64) int {
	nanoseconds := uint64(int64(seconds * 1e9))
	shift := max(0, bits.Len64(nanoseconds)-stepBits-1)
	return shift<<stepBits + int(nanoseconds>>shift)
}

// bucketTop is the longest latency of a bucket, in seconds.
func bucketTop(bucket int) float64 {
	shift := max(0, bucket>>stepBits-1)
	return float64(uint64(bucket-shift<<stepBits+1)<<shift-1) / 1e9
}

func (h *histogram) add(seconds float64) {
	h.counts[bucketOf(seconds)]++
	h.total++
	h.longest = max(h.longest, seconds)
}

// quantile is the latency that the given share of the requests do not exceed.
func (h *histogram) quantile(share float64) float64 {
	rest := int64(math.Ceil(share * float64(h.total)))
	for bucket, count := range &h.counts {
		if rest -= count; rest <= 0 {
			return min(bucketTop(bucket), h.longest)
		}
	}
	return h.longest
}

// bins gives the counts in 8 steps a doubling, without the empty ones.
func (h *histogram) bins() (bins []Bin) {
	const width = 1 << stepBits / 8
	for first := 0; first < len(h.counts); first += width {
		bin := Bin{UpToSeconds: min(bucketTop(first+width-1), h.longest)}
		for _, count := range h.counts[first : first+width] {
			bin.Requests += count
		}
		if bin.Requests > 0 {
			bins = append(bins, bin)
		}
	}
	return bins
}
