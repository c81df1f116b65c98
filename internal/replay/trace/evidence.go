package trace

import (
	"fmt"
	"strings"

	"stld/internal/units"
)

const (
	// A count of bytes that is read as sectors gives a multiple of this.
	inflatedBytes = 512 * 512
	// hugeBytes is more than a block layer sends at once.
	hugeBytes = 64 * units.MiB

	// firstDate is in 2001, in seconds since 1970.
	firstDate = 1e9

	// Fewer requests than these may be odd by chance.
	minRequestsForPlace = 8
	minRequestsForOrder = 32
)

// evidence counts the reads and writes that would be rare in a trace that is read
// right. Units and columns are the whole file's, so it counts those of every disk.
type evidence struct {
	transfers, incomplete int64
	misplaced             int64 // longer than their offset, or huge
	partialBlocks         int64
	oddSectors            int64
	lengths, offsets      alignment
	previousOffset        int64
	dated                 bool // the times are dates
}

// alignment counts the values of one column.
type alignment struct{ all, inflated, partialSectors int64 }

func (a *alignment) observe(bytes int64, inflated bool) {
	a.all++
	if inflated {
		a.inflated++
	}
	if bytes%inSectors.bytes() != 0 {
		a.partialSectors++
	}
}

func (v *evidence) observe(e *entry) {
	if e.incomplete && e.Op != Trim {
		v.incomplete++
	}
	if e.Length == 0 || e.Op == Trim {
		return
	}
	v.transfers++
	v.dated = e.at.Unix() > firstDate
	if e.Offset > 0 && e.Length > e.Offset || e.Length > hugeBytes {
		v.misplaced++
	}
	if e.Length%inBlocks.bytes() != 0 {
		v.partialBlocks++
	}
	if e.Length/inSectors.bytes()%2 == 1 {
		v.oddSectors++
	}
	large := e.Length%inflatedBytes == 0
	v.lengths.observe(e.Length, large)
	if e.Offset == 0 || e.Offset == v.previousOffset {
		return
	}
	v.previousOffset = e.Offset
	step := int64(inflatedBytes)
	if large && e.format.length.unit == inBytes { // large requests lie at large steps anyway
		step *= inSectors.bytes()
	}
	v.offsets.observe(e.Offset, e.Offset%step == 0)
}

func most(part, whole int64) bool      { return 2*part > whole }
func nearlyAll(part, whole int64) bool { return 10*part > 9*whole }

// doubts names what the counts speak for, with the fix.
func (v *evidence) doubts(f *format) []string {
	var doubts []string
	if v.transfers >= minRequestsForPlace && most(v.misplaced, v.transfers) {
		doubts = append(doubts, fmt.Sprintf("Most requests are longer than their offset, or than %v, so offsets and lengths may have changed places. %s",
			units.Size(hugeBytes), checkColumns(f)))
	}
	if lines := v.transfers + v.incomplete; 10*v.incomplete > lines {
		doubts = append(doubts, fmt.Sprintf("%d of %d requests have no length or no operation, and were left out. %s", v.incomplete, lines, checkColumns(f)))
	}
	if doubt := v.lengths.doubt("lengths", lengthFlag, f.length); doubt != "" {
		doubts = append(doubts, doubt)
	}
	if doubt := v.offsets.doubt("offsets", offsetFlag, f.offset); doubt != "" && v.offsets.all > 1 {
		doubts = append(doubts, doubt)
	}
	if f.length == sectorsScale && v.looksLikeBlocks() {
		doubts = append(doubts, fmt.Sprintf("The lengths were read as sectors, but few make whole blocks of 4 KiB. If the trace counts blocks, "+
			"give %[1]s blocks %[2]s blocks; if sectors, give %[2]s sectors.", offsetFlag, lengthFlag))
	}
	return doubts
}

// looksLikeBlocks spares a trace with dates. Simulators, some of which count pages, start
// their clocks at 0, and some real volumes of Tencent write little but odd sectors.
func (v *evidence) looksLikeBlocks() bool {
	return !v.dated && v.transfers >= minRequestsForPlace && 4*v.partialBlocks > 3*v.transfers && 4*v.oddSectors > v.transfers
}

func (a alignment) doubt(column, flag string, s scale) string {
	switch {
	case s == sectorsScale && nearlyAll(a.inflated, a.all):
		return fmt.Sprintf("The %s were read as sectors, but nearly all are multiples of 512. If they count bytes, "+
			"they came out 512 times too large: give %[2]s bytes. If not, give %[2]s sectors.", column, flag)
	case s == bytesScale && most(a.partialSectors, a.all):
		return fmt.Sprintf("The %s were read as bytes, but most are not multiples of 512. If they count sectors or 4 KiB blocks, "+
			"give %[2]s sectors or %[2]s blocks. If not, give %[2]s bytes.", column, flag)
	}
	return ""
}

// checkColumns is the fix for columns that may be in another order.
func checkColumns(f *format) string {
	if f.columns == nil {
		return fmt.Sprintf("Check that %s wrote the trace, or choose another --format.", f.name)
	}
	return fmt.Sprintf("Give the trace the columns of %s (%s), or choose another --format.", f.name, strings.Join(f.columns, ", "))
}
