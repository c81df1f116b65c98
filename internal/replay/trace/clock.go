package trace

import (
	"bytes"
	"math"
	"strconv"
	"time"
)

// A timeUnit is what a time counts, as a power of ten of seconds.
type timeUnit int

const (
	inSeconds      timeUnit = 0
	inMilliseconds timeUnit = -3
	inMicroseconds timeUnit = -6
	inWindowsTicks timeUnit = -7
	inNanoseconds  timeUnit = -9
)

// maxTimeDigits bounds the whole seconds of a time. Windows counts from 1601, and needs 11.
const maxTimeDigits = 11

// parseTime reads a decimal number to the nanosecond, which a float64 cannot do
// for a date. It returns the zero time for a number that is no time in that unit.
func parseTime(field []byte, u timeUnit) time.Time {
	shift := int(u)
	if at := bytes.IndexAny(field, "eE"); at >= 0 {
		exponent, err := strconv.ParseInt(string(field[at+1:]), 10, 8)
		if err != nil {
			return time.Time{}
		}
		field, shift = field[:at], shift+int(exponent)
	}
	point := bytes.IndexAny(field, ".,")
	if point < 0 {
		point = len(field)
	}
	var seconds, nanoseconds int64
	place := point + shift
	for i, c := range field {
		if i == point {
			continue
		}
		place--
		switch digit := int64(c - '0'); {
		case !isDigit(c), digit > 0 && place >= maxTimeDigits:
			return time.Time{}
		case digit == 0:
		case place >= 0:
			seconds += digit * int64(math.Pow10(place))
		default:
			nanoseconds += digit * int64(math.Pow10(place+9))
		}
	}
	return time.Unix(seconds, nanoseconds)
}

// A clock turns the times that a trace gives one disk's requests into one that
// starts at 0 and never goes back.
type clock struct {
	now    time.Duration
	paused time.Duration // in all, by a trace that has pauses in place of times

	stepsBack               int64
	requests, unreadable    int64
	first, earliest, latest time.Time
	previous                time.Time
	secondsBack             float64 // the sum of all steps back
	longestBack             time.Duration
}

func (c *clock) observe(t time.Time) {
	if t.IsZero() {
		c.unreadable++
		return
	}
	t = t.Add(c.paused)
	if c.requests == 0 {
		c.first, c.earliest, c.latest = t, t, t
	} else if t.Before(c.previous) {
		c.stepsBack++
		back := c.previous.Sub(t)
		c.secondsBack, c.longestBack = c.secondsBack+back.Seconds(), max(c.longestBack, back)
	}
	if t.Before(c.earliest) {
		c.earliest = t
	}
	if t.After(c.latest) {
		c.latest, c.now = t, t.Sub(c.first)
	}
	c.previous = t
	c.requests++
}

// isShuffled tells a column that holds no times from the slight disorder of a trace
// that was written as requests completed. Random values step back every other time, and by a sixth
// of their range for each request.
func (c *clock) isShuffled() bool {
	return c.requests >= minRequestsForOrder && c.stepsBack > c.requests/4 &&
		c.secondsBack > c.latest.Sub(c.earliest).Seconds()*float64(c.requests)/20
}

// isCredible reports whether the times can be those of one disk, in the format's unit.
// A long step back is the seam between two recordings.
func (c *clock) isCredible() bool {
	const leastMeanGap, longestTrace = time.Microsecond, 5 * 365 * 24 * time.Hour
	span := c.latest.Sub(c.earliest)
	return c.unreadable == 0 && !c.isShuffled() && c.longestBack <= span/2 && span < longestTrace &&
		c.now > 0 && c.now >= time.Duration(c.requests-1)*leastMeanGap
}
