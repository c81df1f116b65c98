package attach

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/mdlayher/netlink"
)

const (
	// endedTimer is the period of the request timer that marks a device as ended. Before Linux
	// 6.14, 6.12.13 and 6.1.129 a disconnected device that is still open takes a new connection,
	// and nothing in sysfs tells it from one that waits. This mark lasts as long as the device,
	// can be set while requests hang, and leaves the next user nearly the kernel's own 30 s.
	endedTimer = 29 * time.Second

	// A device counts as in use only if it stays so, since udev opens it for a moment after each change.
	inUseLooks = 10
	inUsePause = 100 * time.Millisecond
)

// ErrInUse is wrapped by the error for a device that somebody has open.
var ErrInUse = errors.New("in use")

// Disconnect ends the device for good, in use or not: requests in flight and all later
// ones fail. The server gets a disconnect request, so it must be reading or have closed
// its connection. A device that is already disconnected is no error.
func (d *Device) Disconnect() error {
	// This also proves that the device is still ours, which the disconnect command does not ask.
	err := d.markEnded()
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	return d.disconnect()
}

func (d *Device) markEnded() error {
	return d.reconfigure(func(a *netlink.AttributeEncoder) { a.Uint64(attrTimeout, uint64(endedTimer.Seconds())) })
}

func (d *Device) isEnded() bool {
	timer, err := d.ResendAfter()
	return err == nil && timer == endedTimer
}

func (d *Device) disconnect() error {
	if _, err := call(cmdDisconnect, netlink.Acknowledge, func(a *netlink.AttributeEncoder) { a.Uint32(attrIndex, d.index) }); err != nil {
		return fmt.Errorf("cannot disconnect %s: %w", d.Path(), err)
	}
	return nil
}

// DisconnectIfUnused ends the device unless it or a partition is open. The kernel decides,
// by its own count of openers: it is told to disconnect at the last close, and the device is
// opened and closed. So no user is missed, and none can come between the look and the
// disconnect. The device needs its server, since an open may read the partition table.
func (d *Device) DisconnectIfUnused() error {
	err := d.setClientFlags(flagDisconnectOnClose)
	if err == nil {
		err = d.closeLast()
	}
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	cleared := d.setClientFlags(0)
	switch {
	case errors.Is(cleared, ErrNotFound):
		return nil
	case err != nil || cleared != nil:
		return errors.Join(err, cleared)
	}
	return fmt.Errorf("%s is %w", d.Path(), ErrInUse)
}

// closeLast opens and closes the device, and gives other brief users the time to do so too.
func (d *Device) closeLast() error {
	file, err := os.Open(d.Path())
	if err == nil {
		err = file.Close()
	}
	if err != nil {
		return fmt.Errorf("cannot tell whether %s is in use: %w", d.Path(), err)
	}
	d.AwaitEnd()
	return nil
}

func (d *Device) setClientFlags(flags uint64) error {
	return d.reconfigure(func(a *netlink.AttributeEncoder) { a.Uint64(attrClientFlags, flags) })
}

// WasLeftInUse tells whether a device that has been disconnected is kept by a user.
func (d *Device) WasLeftInUse() bool {
	d.AwaitEnd()
	return d.Exists()
}

// AwaitEnd gives the kernel a second to finish a disconnect. A command sent meanwhile would keep the
// device alive, and whoever opened it just then, such as udev or LVM, would get I/O errors.
func (d *Device) AwaitEnd() {
	for looks := 0; looks < inUseLooks && d.Exists(); looks++ {
		time.Sleep(inUsePause)
	}
}
