package trace

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const (
	maxCountedDisks  = 10_000
	maxListedDisks   = 20
	maxDiskNameBytes = 256
)

// A census counts the requests of each disk, for the message that asks for one.
type census struct {
	requests map[string]*int64
	overflow bool
}

func (c *census) count(disk []byte) {
	disk = disk[:min(len(disk), maxDiskNameBytes)]
	n := c.requests[string(disk)]
	if n == nil {
		if len(c.requests) == maxCountedDisks {
			c.overflow = true
			return
		}
		n = new(int64)
		c.requests[string(disk)] = n
	}
	*n++
}

// size is the number of disks, in words.
func (c *census) size() string {
	if c.overflow {
		return fmt.Sprintf("over %d", maxCountedDisks)
	}
	return fmt.Sprint(len(c.requests))
}

// list names the busiest disks, one a line.
func (c *census) list() string {
	disks := slices.SortedFunc(maps.Keys(c.requests), func(a, b string) int {
		return cmp.Or(cmp.Compare(*c.requests[b], *c.requests[a]), cmp.Compare(a, b))
	})
	var list strings.Builder
	for _, disk := range disks[:min(len(disks), maxListedDisks)] {
		noun := "requests"
		if *c.requests[disk] == 1 {
			noun = "request"
		}
		fmt.Fprintf(&list, "\n  %q: %d %s", disk, *c.requests[disk], noun)
	}
	if len(disks) > maxListedDisks {
		list.WriteString("\n  and others, with no more requests than these")
	}
	return list.String()
}
