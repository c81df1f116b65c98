// Package attach makes a Linux NBD block device that this process serves, and
// takes it over from a process that has died.
//
// A device has one connection and no request timeout, because nothing else lets
// the driver (drivers/block/nbd.c) both wait for a slow request and repeat a lost one:
//
//   - It sends a request again only when that request's timer fires.
//   - With several connections, or with a timeout, the timer also kills the socket.
//   - With one connection and no timeout, the timer repeats the request if the
//     socket was replaced, and otherwise logs "Possible stuck request" and starts again.
//
// So the timer is harmless, and Connect shortens it through sysfs. The price is that
// requests in flight at a crash wait beyond Config.Hold, for TakeOver or Disconnect.
package attach

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	maxIdentifierBytes = 255
	maxHold            = 24 * time.Hour

	retryEvery = 100 * time.Millisecond
)

// Config describes a device.
type Config struct {
	Identifier string        // names what is served, such as a volume's UUID
	SizeBytes  int64         // a multiple of BlockBytes
	BlockBytes int           // the logical block size: 512, 1024, 2048 or 4096
	Flags      uint16        // the transmission flags of the NBD protocol
	Rotational bool          // what is served lies on a spinning disk
	Hold       time.Duration // how long a new request waits for a server before all fail; rounded up to seconds
}

func (c Config) validate() error {
	switch {
	case c.Identifier == "" || len(c.Identifier) > maxIdentifierBytes || strings.ContainsAny(c.Identifier, "\x00\n"):
		return fmt.Errorf("the device's identifier is %q; it must be one line of 1 to %d bytes", c.Identifier, maxIdentifierBytes)
	case c.BlockBytes < 512 || c.BlockBytes > 4096 || c.BlockBytes&(c.BlockBytes-1) != 0:
		return fmt.Errorf("the device's block size is %d; it must be 512, 1024, 2048 or 4096", c.BlockBytes)
	case c.SizeBytes <= 0 || c.SizeBytes%int64(c.BlockBytes) != 0:
		return fmt.Errorf("the device's size is %d; it must be a positive multiple of %d", c.SizeBytes, c.BlockBytes)
	case c.Hold < 0 || c.Hold > maxHold:
		return fmt.Errorf("the time to hold requests is %v; it must be from 0 to %v", c.Hold, maxHold)
	}
	return nil
}

func (c Config) holdSeconds() uint64 { return uint64((c.Hold + time.Second - 1) / time.Second) }

// serverFlags adds the one from which the driver sets queue/rotational with each new size, since Linux 6.11.
func (c Config) serverFlags() uint64 {
	if c.Rotational {
		return uint64(c.Flags) | serverFlagRotational
	}
	return uint64(c.Flags)
}

// Connect makes a new device. The caller serves the transmission phase of NBD on
// the connection, with simple replies and no handshake. Closing the connection
// leaves the device waiting for TakeOver.
func Connect(c Config) (*Device, *net.UnixConn, error) {
	if err := c.validate(); err != nil {
		return nil, nil, err
	}
	if old, err := Find(c.Identifier); err == nil {
		return nil, nil, fmt.Errorf("%s already belongs to %s. Take it over, or disconnect it first", old.Path(), c.Identifier)
	} else if !errors.Is(err, ErrNotFound) {
		return nil, nil, err
	}
	d := &Device{identifier: c.Identifier}
	conn, err := offerSocket(func(fd int) (err error) {
		d.index, err = connect(func(a *netlink.AttributeEncoder) {
			a.String(attrBackendIdentifier, c.Identifier)
			a.Uint64(attrSizeBytes, 0) // until publish
			a.Uint64(attrBlockSizeBytes, uint64(c.BlockBytes))
			a.Uint64(attrServerFlags, c.serverFlags())
			a.Uint64(attrTimeout, 0)
			a.Uint64(attrDeadConnTimeout, c.holdSeconds())
			encodeSocket(a, fd)
		})
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("cannot make an NBD device: %w", err)
	}
	if err := d.publish(c); err != nil {
		return nil, nil, errors.Join(err, conn.Close(), d.Disconnect())
	}
	return d, conn, nil
}

// publish gives an empty device its size, and so lets I/O begin. It sets up the queue
// first, since a write there waits for the requests in flight and nobody serves yet.
func (d *Device) publish(c Config) error {
	for _, s := range d.unmet(c) {
		d.apply(s)
	}
	if err := d.reconfigure(func(a *netlink.AttributeEncoder) { a.Uint64(attrSizeBytes, uint64(c.SizeBytes)) }); err != nil {
		return err
	}
	// A new size resets the read-ahead. This name for it does not wait for requests.
	d.suggest("bdi/read_ahead_kb", strconv.Itoa(requestBytes>>10))
	// The driver sends only "change", but udev rules such as LVM's look at a disk on "add".
	d.suggest("uevent", "add")
	return nil
}

// TakeOver gives the device a new connection in place of one that has ended, and
// tries until ctx is done. It also repairs a connection that the kernel ended without
// a disconnect request. The device keeps its flags, and gets c.Hold.
//
// The kernel repeats the requests that were not answered, within ResendAfter, and
// no others: the caller must still have every write that was.
func (d *Device) TakeOver(ctx context.Context, c Config) (*net.UnixConn, error) {
	if err := c.validate(); err != nil {
		return nil, err
	}
	if err := d.match(c); err != nil {
		return nil, err
	}
	for {
		conn, err := offerSocket(func(fd int) error {
			return d.reconfigure(func(a *netlink.AttributeEncoder) {
				a.Uint64(attrDeadConnTimeout, c.holdSeconds())
				a.Uint64(attrClientFlags, 0) // a process may have died inside DisconnectIfUnused
				encodeSocket(a, fd)
			})
		})
		if !errors.Is(err, errDropped) {
			return conn, err
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("cannot take over %s, whose old connection is still alive: %w. Stop the process that serves it",
				d.Path(), context.Cause(ctx))
		case <-time.After(retryEvery):
		}
	}
}

// match checks that the device is the one that c describes.
func (d *Device) match(c Config) error {
	if c.Identifier != d.identifier {
		return fmt.Errorf("%s belongs to %s, not to %s. Connect a new device", d.Path(), d.identifier, c.Identifier)
	}
	if err := d.reconfigure(nil); err != nil {
		return err
	}
	sectors, sizeErr := d.number("size")
	blockBytes, blockErr := d.number("queue/logical_block_size")
	if err := errors.Join(sizeErr, blockErr); err != nil {
		return err
	}
	const sectorBytes = 512
	switch {
	case blockBytes != int64(c.BlockBytes) || sectors != 0 && sectors*sectorBytes != c.SizeBytes:
		return fmt.Errorf("%s has %d bytes in blocks of %d, not %d in blocks of %d. Unmount and disconnect it, then start again",
			d.Path(), sectors*sectorBytes, blockBytes, c.SizeBytes, c.BlockBytes)
	case sectors == 0: // its maker died inside Connect
		return d.publish(c)
	}
	return nil
}

// reconfigure changes the device. With no changes, it only checks that the device
// is connected and has our identifier.
func (d *Device) reconfigure(changes func(*netlink.AttributeEncoder)) error {
	disconnected := fmt.Errorf("%w for %s: %s was disconnected", ErrNotFound, d.identifier, d.Path())
	if !d.Exists() || d.isEnded() {
		return disconnected
	}
	_, err := call(cmdReconfigure, netlink.Acknowledge, func(a *netlink.AttributeEncoder) {
		a.Uint32(attrIndex, d.index)
		a.String(attrBackendIdentifier, d.identifier)
		if changes != nil {
			changes(a)
		}
	})
	switch {
	case errors.Is(err, unix.EINVAL):
		return disconnected
	case err != nil:
		return fmt.Errorf("cannot configure %s: %w", d.Path(), err)
	}
	return nil
}
