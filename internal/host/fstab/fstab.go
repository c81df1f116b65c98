// Package fstab reads tables in the form of /etc/fstab and /etc/crypttab.
package fstab

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Line is a line of either table.
type Line struct {
	Source  string // a path, also where the table has UUID= or the like
	Target  string // the mount point, or the device that is unlocked
	Type    string // of the file system; only fstab has it
	Options []string
}

// Mounts reads an fstab.
func Mounts(text string) []Line {
	var lines []Line
	for _, row := range rows(text) {
		lines = append(lines, Line{Source: devicePath(row[0]), Target: row[1], Type: row[2], Options: strings.Split(row[3], ",")})
	}
	return lines
}

// Encrypted reads a crypttab.
func Encrypted(text string) []Line {
	var lines []Line
	for _, row := range rows(text) {
		lines = append(lines, Line{Source: devicePath(row[1]), Target: "/dev/mapper/" + row[0], Options: strings.Split(row[3], ",")})
	}
	return lines
}

// rows returns the first four columns of each line that has at least two.
func rows(text string) [][4]string {
	var found [][4]string
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < 2 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		var row [4]string
		for i := range min(len(row), len(fields)) {
			row[i] = Unescape(fields[i])
		}
		found = append(found, row)
	}
	return found
}

var (
	octalEscape = regexp.MustCompile(`\\[0-3][0-7][0-7]`)
	// udev writes these in hexadecimal in the name of a link.
	unsafeInLink = regexp.MustCompile(`[^0-9A-Za-z#+\-.:=@_[:^ascii:]]`)
)

// Unescape undoes \040 and the like, which /proc/self/mountinfo has too.
func Unescape(field string) string {
	return octalEscape.ReplaceAllStringFunc(field, func(escape string) string {
		code, _ := strconv.ParseUint(escape[1:], 8, 8) // the pattern allows no other
		return string([]byte{byte(code)})
	})
}

func devicePath(source string) string {
	switch tag, value, _ := strings.Cut(source, "="); tag {
	case "UUID", "LABEL", "PARTUUID", "PARTLABEL":
		name := unsafeInLink.ReplaceAllStringFunc(strings.Trim(value, `"'`), func(c string) string { return fmt.Sprintf(`\x%02x`, c) })
		return "/dev/disk/by-" + strings.ToLower(tag) + "/" + name
	}
	return source
}
