package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// ErrNotFound is wrapped by the error for an identifier that has no connected device.
var ErrNotFound = errors.New("no NBD device")

// Device is an NBD block device of the kernel. It outlives the process.
type Device struct {
	index      uint32
	identifier string
}

// Find returns the device that was connected with an identifier, whether its server
// lives or not. It passes over one that is disconnected and only kept by a mount.
func Find(identifier string) (*Device, error) {
	dirs, err := filepath.Glob("/sys/block/nbd*")
	if err != nil {
		return nil, err
	}
	for _, dir := range dirs {
		d := &Device{identifier: identifier}
		if _, err := fmt.Sscanf(filepath.Base(dir), "nbd%d", &d.index); err != nil {
			continue
		}
		if err := d.reconfigure(nil); err == nil {
			return d, nil
		} else if !errors.Is(err, ErrNotFound) {
			return nil, err
		}
	}
	return nil, fmt.Errorf("%w for %s", ErrNotFound, identifier)
}

// Path is the device's node, such as /dev/nbd0.
func (d *Device) Path() string { return "/dev/" + d.name() }

// Exists tells whether the kernel still has the device: connected, or disconnected and kept by a user.
func (d *Device) Exists() bool {
	backend, err := d.text("backend")
	return err == nil && backend != "" && backend == d.identifier
}

// Unanswered counts the requests that were sent and have no reply yet.
func (d *Device) Unanswered() (int, error) {
	text, err := d.text("inflight")
	if err != nil {
		return 0, err
	}
	var reads, writes int
	_, err = fmt.Sscan(text, &reads, &writes)
	return reads + writes, err
}

// ResendAfter is about the longest that a request lost in a crash waits after
// TakeOver: 5 s, or 30 s if Connect could not write to /sys.
func (d *Device) ResendAfter() (time.Duration, error) {
	milliseconds, err := d.number("queue/io_timeout")
	return time.Duration(milliseconds) * time.Millisecond, err
}

func (d *Device) name() string { return fmt.Sprintf("nbd%d", d.index) }

func (d *Device) sysfs(name string) string { return filepath.Join("/sys/block", d.name(), name) }

func (d *Device) text(name string) (string, error) {
	b, err := os.ReadFile(d.sysfs(name))
	return strings.TrimSuffix(string(b), "\n"), err
}

func (d *Device) number(name string) (int64, error) {
	text, err := d.text(name)
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(text, 10, 64)
}
