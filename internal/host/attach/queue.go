package attach

import (
	"context"
	"os"
	"strconv"
	"time"
)

const (
	// resendAfter is the period of the request timer. A shorter one would fill the
	// kernel's log with requests that only wait for a zone to be cleaned.
	resendAfter = 5 * time.Second

	// requestBytes is the largest request and the read-ahead. The server passes on that much in one piece.
	requestBytes = 1 << 20

	// queueRequests is as many as a SATA drive takes. It bounds the socket, where the kernel
	// keeps a copy of each write that is not read yet, in memory that it does not wait for.
	queueRequests = 32

	// The kernel's aims for the latency of reads, by which it throttles write-back. It
	// chooses one when it makes the disk, long before it learns whether that spins.
	solidLatencyMicroseconds    = 2000
	spinningLatencyMicroseconds = 75_000
)

// A setting is a file of the device in sysfs.
type setting struct {
	name  string
	value int64
}

// unmet lists the settings in which the queue differs from what c needs.
func (d *Device) unmet(c Config) []setting {
	var rotational int64
	var latency, otherLatency int64 = solidLatencyMicroseconds, spinningLatencyMicroseconds
	if c.Rotational {
		rotational, latency, otherLatency = 1, otherLatency, latency
	}
	var settings []setting
	for _, s := range []setting{
		{"queue/io_timeout", resendAfter.Milliseconds()},
		{"queue/rotational", rotational},
		{"queue/max_sectors_kb", requestBytes >> 10},
		{"queue/nr_requests", queueRequests},
	} {
		if now, err := d.number(s.name); err != nil || now != s.value {
			settings = append(settings, s)
		}
	}
	// Any other latency, or none, is the choice of an administrator or of the scheduler.
	if now, err := d.number("queue/wbt_lat_usec"); err == nil && now == otherLatency {
		settings = append(settings, setting{"queue/wbt_lat_usec", latency})
	}
	return settings
}

// apply may wait for the requests in flight, and no signal ends that wait.
func (d *Device) apply(s setting) { d.suggest(s.name, strconv.FormatInt(s.value, 10)) }

// Tune gives a device that was taken over the queue that Connect would have made.
// The device must be served until Tune returns. If there is anything to change, Tune
// waits for a moment with no request in flight, or until ctx is done: a process that is
// killed while it waits in sysfs for its own replies cannot exit.
func (d *Device) Tune(ctx context.Context, c Config) {
	for _, s := range d.unmet(c) {
		if !d.awaitIdle(ctx) {
			return
		}
		d.apply(s)
	}
}

// awaitIdle reports false if ctx or the device ended first.
func (d *Device) awaitIdle(ctx context.Context) bool {
	for ctx.Err() == nil && d.Exists() {
		if n, err := d.Unanswered(); err != nil || n == 0 {
			return err == nil
		}
		time.Sleep(retryEvery)
	}
	return false
}

// suggest writes to sysfs. Where that is read-only, the device works with the kernel's defaults.
func (d *Device) suggest(name, value string) { _ = os.WriteFile(d.sysfs(name), []byte(value), 0o644) }
