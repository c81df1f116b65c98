package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// meanings gives the usual names of the columns that a replay depends on.
var meanings = map[string]string{
	"time": "time", "timestamp": "time",
	"offset": "offset", "lba": "offset", "lbn": "offset", "sector": "offset", "address": "offset",
	"size": "length", "length": "length", "len": "length", "sectors": "length",
}

// readHeader follows a header that has the format's own names, in whatever order.
// Any other leaves the order as it is, and must not contradict it.
func (d *dialect) readHeader(header [][]byte) {
	names := make([]string, len(header))
	for i, name := range header {
		names[i] = strings.Join(strings.FieldsFunc(string(bytes.ToLower(name)), func(r rune) bool { return r == ' ' || r == '_' }), "")
	}
	f := d.format
	var order []int
	for _, column := range f.columns {
		if place := slices.Index(names, column); place >= 0 {
			order = append(order, place)
		}
	}
	switch {
	case order != nil && len(order) == len(f.columns):
		d.order, d.width, d.objection = order, len(header), ""
	case d.order == nil && f.columns != nil && len(names) >= len(f.columns):
		d.objection = f.objection(names)
	}
}

// objection finds a name in a header that does not fit the format's column at that place.
func (f *format) objection(names []string) string {
	for i, column := range f.columns {
		theirs, ours := meanings[names[i]], meanings[column]
		switch {
		case theirs != "" && ours != "" && theirs != ours:
			return fmt.Sprintf("The header calls column %d %q, but it was read as the %s", i+1, names[i], ours)
		case f.zeroMeans != "" && strings.TrimPrefix(names[i], "is") == f.zeroMeans:
			return fmt.Sprintf("The header calls column %d %q, but in %s it is 0 that means a %s", i+1, names[i], f.name, f.zeroMeans)
		}
	}
	return ""
}
