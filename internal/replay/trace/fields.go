package trace

import (
	"bytes"
	"fmt"
	"strings"
	"time"
)

// maxFields bounds the fields of a line; any after them are not looked at.
const maxFields = 32

// blanks is the separator that stands for any run of spaces and tabs.
const blanks = ' '

var separators = []byte{blanks, ',', ';', '|', '\t'}

// split appends the fields of a line to into, without their quotes and the
// blanks around them. It drops empty fields: some traces double their
// separator, and spreadsheets pad rows with it.
func split(into [][]byte, line []byte, separator byte) [][]byte {
	other := separator
	if separator == blanks {
		other = '\t'
	}
	for i := 0; i < len(line) && len(into) < maxFields; {
		c := line[i]
		if c == separator || isBlank(c) {
			i++
			continue
		}
		start, quoted := i, -1
		if c == '"' || c == '\'' {
			quoted = bytes.IndexByte(line[i+1:], c)
		}
		var field []byte
		if quoted >= 0 {
			field, i = line[i+1:i+1+quoted], i+quoted+2
		} else {
			for i < len(line) && line[i] != separator && line[i] != other {
				i++
			}
			field = line[start:i]
		}
		if len(field) > 0 && (field[0] <= ' ' || field[len(field)-1] <= ' ' || field[0] > '~' || field[len(field)-1] > '~') {
			field = bytes.TrimSpace(field)
		}
		if len(field) > 0 {
			into = append(into, field)
		}
	}
	return into
}

// splitWithGaps is split for a line in which an empty field is a missing value.
// It keeps those among the first width fields.
func splitWithGaps(into [][]byte, line []byte, separator byte, width int) [][]byte {
	for cell := range bytes.SplitSeq(line, []byte{separator}) {
		before := len(into)
		if into = split(into, cell, separator); len(into) == before && before < width {
			into = append(into, nil)
		}
	}
	return into
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func isDigit(c byte) bool { return c-'0' < 10 }

// lower is the lower case of an ASCII letter.
func lower(c byte) byte {
	if c-'A' < 26 {
		return c + 'a' - 'A'
	}
	return c
}

// is compares a field, in any case, with a word in lower case.
func is(field []byte, word string) bool {
	if len(field) != len(word) {
		return false
	}
	for i, c := range field {
		if lower(c) != word[i] {
			return false
		}
	}
	return true
}

// isNumber accepts any spelling of a number, for the fields whose value is not used.
func isNumber(field []byte) bool {
	for _, c := range field {
		if !isDigit(c) && strings.IndexByte(".,+-eE", c) < 0 {
			return false
		}
	}
	return len(field) > 0 && isDigit(field[len(field)-1])
}

// looksLikeData tells a damaged request from a title or a header.
func looksLikeData(fields [][]byte) bool {
	numbers := 0
	for _, field := range fields {
		if isNumber(field) && !bytes.Contains(field[1:], []byte("-")) { // not a date
			numbers++
		}
	}
	return numbers >= 2 && 2*numbers >= len(fields)
}

// An entry is what one line says. A format fills it through the methods below,
// which keep the first mistake, so that a format need not test each field.
type entry struct {
	Request     // none if Length is 0
	flushBefore bool
	flushAfter  bool
	incomplete  bool // the line is a request, but gives it no length or no operation
	event       event
	at          time.Time     // zero if it cannot be read
	pause       time.Duration // before the next line, in a trace that has no times
	disk        []byte
	err         error

	format *format
}

func (e *entry) reset(f *format) { *e = entry{disk: e.disk[:0], format: f} }

func (e *entry) hasRequest() bool { return e.Length > 0 || e.flushBefore || e.flushAfter }

func (e *entry) refuse(what string, field []byte, why string) {
	if e.err == nil {
		e.err = fmt.Errorf("the %s %.40q %s", what, string(field), why)
	}
}

func (e *entry) onDisk(name []byte) { e.disk = append(e.disk, name...) }

func (e *entry) number(what string, field []byte) {
	if !isNumber(field) {
		e.refuse(what, field, "is not a number")
	}
}

func (e *entry) time(field []byte, u timeUnit) {
	e.number("time", field)
	e.at = parseTime(field, u)
}

// integer reads a whole number of at most most, which is below 2^59.
func (e *entry) integer(what string, field []byte, most int64) int64 {
	if len(field) == 0 {
		e.refuse(what, field, "is missing")
	}
	var n int64
	for i, c := range field {
		if !isDigit(c) {
			// Data tools write 8 as 8.0; but 8.000 may be eight thousand.
			if rest := string(field[i:]); i > 0 && (rest == ".0" || rest == ".00") {
				break
			}
			e.refuse(what, field, "is not a whole number in plain digits")
			return 0
		}
		if n = n*10 + int64(c-'0'); n > most {
			e.refuse(what, field, fmt.Sprintf("is above the limit of %d", most))
			return 0
		}
	}
	return n
}

// hex reads one byte in hexadecimal.
func (e *entry) hex(what string, field []byte) int {
	digits := field
	if len(digits) > 2 && is(digits[:2], "0x") {
		digits = digits[2:]
	}
	n := 0
	for _, c := range digits {
		digit := strings.IndexByte("0123456789abcdef", lower(c))
		if n = n*16 + digit; digit < 0 || n > 0xff {
			e.refuse(what, field, "is not a byte in hexadecimal")
			return 0
		}
	}
	return n
}

// direction reads a field that says read or write, or the first letter of either.
func (e *entry) direction(field []byte) Op {
	if is(field, "write") || is(field, "w") {
		return Write
	}
	if !is(field, "read") && !is(field, "r") {
		e.refuse("operation", field, "is neither read nor write")
	}
	return Read
}

// request sets the entry's request.
func (e *entry) request(op Op, offset, length []byte) {
	offsetUnit, lengthUnit := e.format.offset.unit, e.format.length.unit
	e.Op = op
	e.Offset = e.integer("offset", offset, MaxEndBytes>>offsetUnit) << offsetUnit
	most := MaxEndBytes - e.Offset
	if op != Trim {
		most = min(most, MaxTransferBytes)
	}
	e.Length = e.integer("length", length, most>>lengthUnit) << lengthUnit
	e.incomplete = e.Length == 0
}
