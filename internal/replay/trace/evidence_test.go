package trace

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// spell writes a mixed workload, with layout for each line. O and L stand for the
// offset and the length in bytes, o and l in sectors, P and N in blocks, and T for a rising number.
func spell(layout string) string {
	random := rand.New(rand.NewPCG(1, 1))
	var text strings.Builder
	for i := range 64 {
		block, blocks := random.IntN(1<<17), 1+random.IntN(8)
		values := map[rune]int{'O': block * 4096, 'L': blocks * 4096, 'o': block * 8, 'l': blocks * 8, 'P': block, 'N': blocks, 'T': 1000 + i}
		for _, c := range layout + "\n" {
			if value, stands := values[c]; stands {
				text.WriteString(strconv.Itoa(value))
			} else {
				text.WriteRune(c)
			}
		}
	}
	return text.String()
}

func TestAWrongUnitIsWarnedOfAndCanBeGiven(t *testing.T) {
	want, err := readAll(spell("T,h,0,w,O,L,1"), Options{})
	if err != nil {
		t.Fatal(err)
	}
	offsets, lengths := map[string]string{"bytes": "O", "sectors": "o"}, map[string]string{"bytes": "L", "sectors": "l"}
	for _, f := range []struct{ layout, offsetUnit, lengthUnit string }{
		{"T,h,0,w,%s,%s,1", "bytes", "bytes"},
		{"T /f write %s %s", "bytes", "bytes"},
		{"0,%s,%s,w,T", "sectors", "bytes"},
		{"T.5 0 %s %s 0", "sectors", "sectors"},
		{"1,T,2a,%[2]s,%[1]s", "sectors", "bytes"},
		{"T,%s,%s,1,1063", "sectors", "sectors"},
		{"T.5,0.1,w,2,%s,%s", "bytes", "bytes"},
		{"7,w,%s,%s,T", "bytes", "bytes"},
	} {
		for offsetUnit, offset := range offsets {
			for lengthUnit, length := range lengths {
				layout := fmt.Sprintf(f.layout, offset, length)
				text, right := spell(layout), Options{OffsetUnit: offsetUnit, LengthUnit: lengthUnit}
				wantRequests(t, text, right, want...)
				if got := finished(t, text, right).Warnings(); got != nil {
					t.Errorf("%s with %+v: %q", layout, right, got)
				}
				if _, err := readAll(text, Options{}); err != nil && (offsetUnit != f.offsetUnit || lengthUnit != f.lengthUnit) {
					continue // a refusal will do
				}
				said := strings.Join(finished(t, text, Options{}).Warnings(), "\n")
				if strings.Contains(said, offsetFlag+" "+offsetUnit) != (offsetUnit != f.offsetUnit) ||
					strings.Contains(said, lengthFlag+" "+lengthUnit) != (lengthUnit != f.lengthUnit) {
					t.Errorf("%s: the warnings are %q", layout, said)
				}
			}
		}
	}
	wantRequests(t, spell("T.5 0 P N 0"), Options{OffsetUnit: "blocks", LengthUnit: "Blocks"}, want...)
}

func TestLookAlikesAreWarnedOf(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{spell("T.5 0 P N 0"), "--length-unit blocks"},
		{spell("7,w,P,N,T"), "--length-unit blocks"},
		{spell("O 8 4096 1 T.1 T.2 T.3 T.4"), "--offset-unit bytes"},
		{spell("T,h,0,w,L,O,1"), "changed places"},
		{spell("T.5 0 l o 0"), "changed places"},
		{spell("T,l,o,1,1063"), "changed places"},
		{spell("7,w,L,O,T"), "changed places"},
		{spell("T.5,0.1,w,2,L,O"), "changed places"},
		{spell("1,T,2a,O,L"), "changed places"},
		{spell("T,h,0,w,O,0,L") + "2000,h,0,w,0,512,1\n", "64 of 65 requests have no length"},
		{spell("T.5,,,2,O,L") + "2000.5,,w,2,0,512\n", "no operation"},
		{spell("o,T,l,1,1063"), "times are in no order"},
		{spell("0,T,L,w,o"), "times are in no order"},
		{"time,disk,size,lba,rw\n" + spell("T.5,0,o,l,0"), `calls column 3 "size", but it was read as the offset`},
		{"time,disk,lba,size,is_write\n" + spell("T.5,0,o,l,0"), "in disksim it is 0 that means a write"},
		{"time,lba,size,read,disk\n" + spell("T,o,l,1,1063"), "in tencent it is 0 that means a read"},
	} {
		if got := finished(t, c.text, Options{}).Warnings(); !slices.ContainsFunc(got, func(w string) bool { return strings.Contains(w, c.want) }) {
			t.Errorf("%.80q: got %q, want %s", c.text, got, c.want)
		}
	}
}

func TestUnusualTracesAreNotWarnedOf(t *testing.T) {
	var stream, issued strings.Builder
	for i := range 100 {
		fmt.Fprintf(&stream, "0,%d,1048576,w,%d\n", i*2048, i)
		fmt.Fprintf(&issued, "8,0 0 1 %d.5 9 D W %d + 1024 [dd]\n", i, i*1024)
	}
	for _, text := range []string{
		stream.String(), issued.String(),
		spell("153832T,o,N,1,1063"),
		strings.Repeat(strings.Repeat("1538320001,8,8,1,1063\n", 9)+"1538320000,8,8,1,1063\n", 5),
		spell("0,2048,4096,w,T"),
		spell("T,h,0,w,O,512,1"),
		spell("T,o,l,1,1063") + spell("T,o,l,1,1063"),
		"time,disk,lba,size,is_read\n" + spell("T.5,0,o,l,0"),
	} {
		if got := finished(t, text, Options{}).Warnings(); got != nil {
			t.Errorf("%.80q: %q", text, got)
		}
	}
}
