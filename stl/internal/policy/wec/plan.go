package wec

import (
	"math/bits"

	"stld/conf"
)

const (
	// MaxLineBlocks bounds a line: 64 KiB.
	MaxLineBlocks = 16
	// The WCQ is from one to maxWCQ times as long as the cache. Its table has a record more for each line, for sets that fill early.
	maxWCQ, maxRecordsPerLine = 3, maxWCQ + 1
	// maxCandidates bounds the reads of a period that may lead to a pull.
	maxCandidates = 1 << 13
)

// Plan is the sizes of a cache's tables.
type Plan struct {
	// LineBlocks neighbouring blocks share a place on the SSD, a checksum and an age.
	LineBlocks int
	// Lines is the number of such places, and Pages that of the blocks in RAM.
	Lines, Pages int
	MemoryBytes  int64

	records, candidates int
}

// NewPlan picks the shortest line with which the tables fit in some memory. If none does, it returns the plan that needs least.
func NewPlan(settings conf.ReadCache, slots, pages int, memoryBytes int64) Plan {
	for line := 1; ; line *= 2 {
		p := Plan{LineBlocks: line, Lines: slots / line, Pages: pages}
		least := max(wcqWays, p.Lines+pages/line)
		p.candidates = min(least, maxCandidates)
		fixed := int64(p.Lines)*lineBytes + int64(p.Lines)/8 + 2*int64(p.candidates)*candidateBytes
		p.records = min(max(least, int((memoryBytes-fixed)/recordBytes)), maxRecordsPerLine*least)
		p.MemoryBytes = fixed + int64(p.records)*recordBytes
		countsFit := countsBits/(2*line) >= bits.Len(uint(settings.Threshold)) // in a line twice as long
		if p.MemoryBytes <= memoryBytes || line == MaxLineBlocks || !countsFit {
			return p
		}
	}
}
