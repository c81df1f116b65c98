package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/disks"
	"stld/internal/host/attach"
	"stld/internal/host/presence"
	"stld/internal/nbd"
	"stld/recovery"
	"stld/stl"
	"stld/stl/client"
)

const takeOverPatience = 30 * time.Second

// blockDevice is the kernel's device for the volume. It outlives the process, and
// whatever is mounted on it believes every answered write. So a device that the
// last process left is taken over only if all those writes are there, and while
// one waits, the volume is served in no other way.
type blockDevice struct {
	conf.BlockDevice
	name         string
	readOnly     bool
	diskPath     string
	handoverPath string // "" unless the volume is attached and writable
	presence     presence.File
	log          zerolog.Logger

	config attach.Config
	device *attach.Device
	stop   context.CancelFunc
	// released takes the one outcome of release.
	released chan presence.Ending
	served   sync.WaitGroup
	tuned    sync.WaitGroup

	mu       sync.Mutex
	path     string // while connected
	warnings []client.Warning
}

func (b *blockDevice) init(c conf.Config, options Options) {
	b.BlockDevice, b.name, b.readOnly, b.log = c.BlockDevice, c.Name, options.ReadOnly, options.Log
	b.diskPath, b.presence = c.Device.Path, presence.In(c.Server.RuntimeDir)
	if b.Attach && !b.readOnly {
		b.handoverPath = filepath.Join(c.Server.RuntimeDir, "staging")
	}
	if options.NotFlusher != nil && os.Geteuid() == 0 {
		b.warn("io_flusher", fmt.Sprintf("stld may deadlock when memory is short (%v)", options.NotFlusher),
			"Give it CAP_SYS_RESOURCE, on Linux 5.6 or later.")
	}
}

func (b *blockDevice) warn(code, message, fix string) {
	b.log.Error().Msg(message + ". " + fix)
	b.note(code, message, fix)
}

// note shows a warning in the status only.
func (b *blockDevice) note(code, message, fix string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.warnings = append(b.warnings, client.Warning{Code: code, Message: message, Mend: fix})
}

func (b *blockDevice) describe(s *client.Status) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s.BlockDevice, s.Warnings = b.path, append(s.Warnings, b.warnings...)
}

// check refuses, before the volume is opened, what is sure to fail.
func (b *blockDevice) check() error {
	if !b.Attach {
		return nil
	}
	if os.Geteuid() != 0 {
		return errors.New("only root can attach a block device. Run stld as root, or set block_device.attach = false and use the NBD socket")
	}
	if _, err := os.Stat("/sys/module/nbd"); err != nil {
		return errors.New("the kernel's nbd driver is not loaded. Run modprobe nbd, or set block_device.attach = false and use the NBD socket")
	}
	return attach.CheckKernel()
}

// waiting returns the device that an earlier process left for this one, or nil.
// It refuses one of this volume, or with this name, that cannot be taken over.
func (b *blockDevice) waiting(id string) (*disks.Attached, error) {
	found, err := disks.FindAttached(func(name, volume string) bool { return volume == id || b.Attach && name == b.name })
	if err != nil {
		return nil, err
	}
	for _, old := range found {
		var why string
		switch {
		case old.Volume != id:
			why = "has the name " + b.name + " and belongs to another volume"
		case old.Name != b.name:
			why = "belongs to this volume under the name " + old.Name
		case !b.Attach:
			why = "belongs to this volume, and block_device.attach is off"
		case old.ReadOnly != b.readOnly:
			why = "belongs to this volume, and cannot change between read-only and writable"
		default:
			continue
		}
		return nil, fmt.Errorf("%s %s. Start the daemon as it ran before; or unmount the device, and disconnect it with stlctl detach %s",
			old.Path(), why, old.Name)
	}
	if len(found) == 0 {
		return nil, nil
	}
	return &found[0], nil
}

// onBreak makes a waiting device fail, since writes that it saw answered may be missing.
// A device that was disconnected is never taken over, so the volume can be
// attached again without coming back under the old mount.
func (b *blockDevice) onBreak(d recovery.Disks) error {
	id, err := recovery.Identify(d)
	if err != nil {
		return err
	}
	old, err := b.waiting(id.String())
	if old == nil || old.ReadOnly {
		return err
	}
	if err := old.Disconnect(); err != nil {
		return fmt.Errorf("writes to %s may be missing, so it must not be served again: %w", old.Path(), err)
	}
	b.warn("takeover_refused",
		fmt.Sprintf("the last stld may have answered writes that are now missing, so %s was disconnected and fails all I/O", old.Path()),
		fmt.Sprintf("Flushed data is safe. Unmount it, then check and mount %s; a restart of stld clears this warning.", disks.Link(b.name)))
	return nil
}

// attach connects the device or takes it over, and has server answer it.
func (b *blockDevice) attach(ctx context.Context, volume *stl.Volume, server *nbd.Server) error {
	old, err := b.waiting(volume.ID())
	if err != nil || !b.Attach {
		return err
	}
	b.config = attach.Config{
		Identifier: disks.Identifier(b.name, volume.ID()), SizeBytes: volume.Size(), BlockBytes: b.BlockSize,
		Flags: server.TransmissionFlags(), Rotational: disks.Rotational(b.diskPath), Hold: b.Hold,
	}
	var conn *net.UnixConn
	how := "attached"
	if old == nil {
		b.device, conn, err = attach.Connect(b.config)
	} else {
		b.device, how = old.Device, "took over"
		conn, err = b.takeOver(ctx)
	}
	if err != nil {
		return err
	}
	b.path = b.device.Path()
	if err := disks.MakeLink(b.name, b.path); err != nil {
		b.log.Warn().Err(err).Msg("cannot make " + disks.Link(b.name) + "; it is left to udev")
	}
	b.log.Info().Str("link", disks.Link(b.name)).Msg(how + " " + b.path)
	if err := attach.CheckSocket(); err != nil && !b.readOnly {
		b.warn("socket_buffer", fmt.Sprintf("from Linux 6.14, a write that a signal interrupts may fail if stld is killed (%v)", err),
			"Give stld CAP_NET_ADMIN, and restart it.")
	}
	ctx, b.stop = context.WithCancel(context.WithoutCancel(ctx))
	b.released = make(chan presence.Ending, 1)
	record := b.reportAbsence(old != nil)
	b.served.Go(func() {
		b.presence.Keep(record, b.log, func() presence.Ending { return b.serve(ctx, server, conn) })
	})
	if old != nil {
		b.tuned.Go(func() { b.device.Tune(ctx, b.config) })
	}
	return nil
}

// reportAbsence warns if clients may have had errors while no process served them.
// It returns the record for this process to keep.
func (b *blockDevice) reportAbsence(tookOver bool) presence.Record {
	last, err := b.presence.Read()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		b.log.Warn().Err(err).Msg("cannot tell how long stld was away")
	}
	record := presence.Record{Hold: b.Hold}
	if err == nil {
		record.Outage = last.OutageOnReturn(tookOver)
	}
	if record.Outage != "" {
		b.warn("outage", record.Outage+", so clients may have had I/O errors",
			"See dmesg. Unmount, check and mount what is on the volume, and add it to its RAID array again; a restart of stld clears this warning.")
	}
	return record
}

func (b *blockDevice) takeOver(ctx context.Context) (*net.UnixConn, error) {
	ctx, cancel := context.WithTimeout(ctx, takeOverPatience)
	defer cancel()
	return b.device.TakeOver(ctx, b.config)
}

// serve answers the kernel, and replaces each connection that ends without a disconnect request.
func (b *blockDevice) serve(ctx context.Context, server *nbd.Server, conn *net.UnixConn) presence.Ending {
	for {
		cause := server.ServeKernel(conn)
		if ctx.Err() != nil {
			return <-b.released
		}
		if cause == nil {
			b.device.AwaitEnd()
		}
		var err error
		conn, err = b.takeOver(ctx)
		switch {
		case err != nil && ctx.Err() != nil:
			return <-b.released
		case err != nil:
			return b.lose(err)
		}
		b.log.Warn().Err(cause).Msg("the kernel's connection ended, and was made anew")
	}
}

// lose gives up a device that cannot be served any more.
func (b *blockDevice) lose(cause error) presence.Ending {
	const fix = "Restart stld to attach the volume again."
	b.mu.Lock()
	b.path = ""
	b.mu.Unlock()
	path := b.device.Path()
	if !errors.Is(cause, attach.ErrNotFound) {
		b.warn("detached", fmt.Sprintf("%s is no longer served: %v", path, cause), fix)
		return presence.DeviceWaits
	}
	disks.RemoveLink(b.name, path)
	if b.device.WasLeftInUse() {
		b.warn("detached", path+" was disconnected by another program while it was in use", fix)
	} else { // as in each stop of the service
		b.log.Info().Msg(path + " was disconnected, with no user left")
		b.note("detached", path+" was disconnected by another program", fix)
	}
	return presence.DeviceGone
}

// release disconnects the device, unless it is in use: then it waits for the next
// process. The server must still be running.
func (b *blockDevice) release() error {
	if b.stop == nil {
		return nil
	}
	b.stop()
	b.tuned.Wait()
	ending := presence.DeviceWaits
	defer func() { b.released <- ending }()
	b.mu.Lock()
	path := b.path
	b.mu.Unlock()
	if path == "" {
		return nil
	}
	err := b.device.DisconnectIfUnused()
	switch {
	case errors.Is(err, attach.ErrInUse):
		b.log.Warn().Stringer("hold", b.Hold).Msg(path + " is in use, and waits for the next stld; stlctl detach ends that")
		return nil
	case err != nil:
		return err
	}
	disks.RemoveLink(b.name, path)
	ending = presence.DeviceGone
	return nil
}

// dropHandover frees the staging buffer's memory after a clean close, which leaves nothing in it.
func (b *blockDevice) dropHandover() error {
	if b.handoverPath == "" {
		return nil
	}
	if err := os.Remove(b.handoverPath); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
