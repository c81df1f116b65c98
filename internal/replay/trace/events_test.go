package trace

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// events makes blkparse's lines for a disk from "action flags ...".
func events(disk string, lines ...string) string {
	var text strings.Builder
	for i, line := range lines {
		fmt.Fprintf(&text, "%s 0 %d %d.5 9 %s\n", disk, i, i, line)
	}
	return text.String()
}

func TestEachRequestCountsOnceWhateverTheEvents(t *testing.T) {
	life := []string{
		"Q W 8 + 8 [dd]", "Q W 16 + 8 [dd]", "M W 16 + 8 [dd]", "D W 8 + 16 [dd]", "R W 8 + 16 [0]", "D W 8 + 16 (  120) [dd]", "C W 8 + 16 [0]",
		"D R 36 (12 00 00 00 24 00 ..) [scsi_id]", "C R (12 00 00 00 24 00 ..) [0]",
		"Q FWFS 8 + 16 [jbd2]", "D FN [kworker]", "C FN 0 [0]", "D WFS 8 + 16 [kworker]", "C WFS 8 + 16 [0]", "C WFS 8 [0]",
	}
	flush, merged := Request{Op: Flush}, Request{Write, 4096, 8192}
	for _, c := range []struct {
		actions, event string
		want           []Request
	}{
		{"QMDRC", "", []Request{{Write, 4096, 4096}, {Write, 8192, 4096}, flush, merged, flush}},
		{"DRC", "D", []Request{merged, flush, merged, flush}},
		{"RC", "C", []Request{merged, flush, merged, flush}},
	} {
		text := events("8,0", slices.DeleteFunc(slices.Clone(life), func(line string) bool { return !strings.Contains(c.actions, line[:1]) })...)
		wantRequests(t, text, Options{}, c.want...)
		if got := finished(t, text, Options{}).Event(); got != c.event {
			t.Errorf("of %s it took %q", c.actions, got)
		}
	}
}

func TestEventsBeforeTheFirstQueuedOne(t *testing.T) {
	old, life := "C W 0 + 8 [0]", []string{"Q R 8 + 8 [dd]", "D R 8 + 8 [dd]", "C R 8 + 8 [0]", "D R 8 +"}
	read := Request{Read, 4096, 4096}
	wantRequests(t, events("8,0", append([]string{old}, life...)...), Options{}, read)

	const beyondTheSample = maxLineBytes / 16
	text := events("8,0", append(slices.Repeat([]string{old}, beyondTheSample), life...)...)
	wantRequests(t, text, Options{}, append(slices.Repeat([]Request{{Write, 0, 4096}}, beyondTheSample), read)...)
}

func TestEachDiskHasItsOwnEvents(t *testing.T) {
	text := events("8,0", "D W 0 + 8 [dd]", "C W 0 + 8 [0]") + events("253,0", "C R 8 + 8 [0]")
	wantRequests(t, text, Options{Disk: "8,0"}, Request{Write, 0, 4096})
	wantRequests(t, text, Options{Disk: "253,0"}, Request{Read, 4096, 4096})
}
