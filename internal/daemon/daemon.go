// Package daemon puts a volume, its sockets and its block device together, and
// runs them under systemd or by hand.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"stld/conf"
	"stld/internal/control"
	"stld/internal/discovery"
	"stld/internal/disks"
	"stld/internal/metrics"
	"stld/internal/nbd"
	"stld/internal/spool"
	"stld/metadata"
	"stld/recovery"
	"stld/stl"
	"stld/stl/client"
	"stld/zbd"
)

// stopPatience is how long clients have to take their last replies.
const stopPatience = 30 * time.Second

// Options are what the command line adds to the settings.
type Options struct {
	ReadOnly, Salvage bool
	Log               zerolog.Logger
	// LogOutput, if set, is where Log goes. The status tells how it fares.
	LogOutput *spool.Writer
	// NotFlusher is the error of BecomeIOFlusher.
	NotFlusher error
	// OwnsProcess lets the daemon tune the garbage collector.
	OwnsProcess bool
	// Exit, if set, ends the process with an error that Run cannot return in time. With it,
	// the daemon heeds caps on its memory, and LogOutput must be set too.
	Exit func(error)
	// Ready, if set, is called once I/O is served.
	Ready func()
}

type daemon struct {
	Options
	conf    conf.Config
	started time.Time
	// undo gives up what has been taken, last first.
	undo []func() error

	disks                    recovery.Disks
	geometry                 zbd.Geometry
	folders                  folders
	nbdSocket, controlSocket net.Listener
	volume                   *watchedVolume
	server                   *nbd.Server
	blockDevice              blockDevice
	activity                 activity
	startWarnings            []client.Warning // fixed before serving begins
	metricsPort              metricsPort
	commandLog               commandLog
	systemd                  notifier
}

// Run serves a volume until ctx ends. Then it answers what is in flight and closes
// the volume. If it cannot start, it leaves things as they were.
func Run(ctx context.Context, c conf.Config, options Options) (err error) {
	options.ReadOnly = options.ReadOnly || options.Salvage
	d := &daemon{Options: options, conf: c, started: time.Now()}
	d.blockDevice.init(c, options)
	d.metricsPort.address, d.metricsPort.log = c.Server.MetricsAddress, d.Log
	defer d.systemd.flush()
	defer func() {
		for _, undo := range slices.Backward(d.undo) {
			err = errors.Join(err, undo())
		}
		if d.volume == nil {
			d.folders.removeNew()
		} else if err == nil {
			d.Log.Info().Msg("stopped")
		}
	}()
	if err := d.claim(ctx); errors.Is(err, context.Canceled) {
		return nil
	} else if err != nil {
		return err
	}
	if err := d.withinMemoryCaps(func() error { return d.awaited("Recovering the volume", d.open) }); err != nil {
		return err
	}
	d.rememberVolume()
	d.checkCacheDevice()
	err = d.serve(ctx)
	return errors.Join(err, d.awaited("Closing the volume", d.close))
}

// claim takes all that could be refused, before anything is written to the disk.
func (d *daemon) claim(ctx context.Context) (err error) {
	if err := errors.Join(Check(d.conf), d.blockDevice.check()); err != nil {
		return err
	}
	unlogged := d.conf
	unlogged.Device.CommandLog = ""
	if d.disks, err = disks.Open(ctx, unlogged, d.ReadOnly); err != nil {
		return err
	}
	if path := d.conf.Device.CommandLog; path != "" {
		d.commandLog = newCommandLog(path)
		d.disks.Zoned = zbd.WithCommandWriter(d.disks.Zoned, d.commandLog)
	}
	d.geometry = d.disks.Zoned.Geometry()
	if d.OwnsProcess {
		limitMemory(d.conf, d.disks.Zoned.Size())
	}
	d.undo = append(d.undo, func() error { return disks.Close(d.disks) }, d.folders.unlock)
	if err := d.claimFolders(ctx); err != nil {
		return err
	}
	if err := disks.CheckVolume(d.conf, d.disks); err != nil {
		return err
	}
	return d.listen(ctx)
}

func (d *daemon) open() error {
	watched := d.activity.watch(d.disks)
	volume, err := stl.Open(watched, stl.Options{
		Cache: d.conf.Cache, ReadCache: d.conf.ReadCache, Log: d.Log,
		Store: watchedStore{
			Store:    metadata.Folder{Dir: d.conf.Metadata.Dir, ReadOnly: d.ReadOnly},
			activity: &d.activity,
			// The volume may have been mounted over the folder since the start.
			mayWrite: func() error { return checkOffVolume(d.conf.Name, "metadata.dir", d.conf.Metadata.Dir) },
		},
		CheckpointEvery: d.conf.Metadata.CheckpointEvery,
		ReadOnly:        d.ReadOnly, Salvage: d.Salvage,
		HandoverPath: d.blockDevice.handoverPath,
		OnBreak:      func() error { return d.blockDevice.onBreak(watched) },
	})
	if err == nil {
		d.volume = &watchedVolume{Volume: volume, activity: &d.activity}
	}
	return err
}

func (d *daemon) close() error {
	if err := d.volume.Close(); err != nil {
		return fmt.Errorf("the volume was not closed cleanly, and writes since the last flush may be lost: %w", err)
	}
	return d.blockDevice.dropHandover()
}

// serve returns when no client can reach the volume any more.
func (d *daemon) serve(ctx context.Context) error {
	measures := metrics.New(d.conf.Name, d.status, func() nbd.Stats { return d.server.Stats() })
	d.server = nbd.NewServer(d.volume, nbd.Options{Logger: d.Log, Observer: measures.Observe, Rotational: disks.Rotational(d.conf.Device.Path)})
	if err := d.blockDevice.attach(ctx, d.volume.Volume, d.server); err != nil {
		return err
	}

	servers, ctx := errgroup.WithContext(ctx)
	if d.metricsPort.address != "" {
		l := d.metricsPort.listen(ctx, metricsFirstPatience)
		servers.Go(func() error {
			d.metricsPort.serve(ctx, l, control.MetricsOnly(measures))
			return nil
		})
	}
	servers.Go(func() error {
		return control.Serve(ctx, d.controlSocket, control.Routes(d.volume, d.status, measures), d.Log)
	})
	servers.Go(func() error {
		if err := d.server.Serve(d.nbdSocket); !errors.Is(err, nbd.ErrServerClosed) {
			return err
		}
		return nil
	})
	d.announce()

	var chores sync.WaitGroup
	chores.Go(func() { d.supervise(ctx) })
	chores.Go(func() { d.activity.releaseMemoryWhenIdle(ctx) })
	chores.Wait()

	d.Log.Info().Msg("stopping")
	d.systemd.notify("STOPPING=1")
	return errors.Join(d.awaited("Answering the last requests", d.stopIO), servers.Wait())
}

func (d *daemon) announce() {
	if withdraw, err := discovery.Announce(d.conf.Server.ControlSocket); err != nil {
		d.Log.Warn().Err(err).Msg("stlctl will need this daemon's name or --config to find it")
	} else {
		d.undo = append(d.undo, func() error { withdraw(); return nil })
	}
	if w := disks.DriveCacheWarning(d.conf.Device.Path); w != nil {
		logWarning(d.Log, *w)
	}
	s := d.status()
	event := d.Log.Info().Str("device", s.Device).Str("size", humanize.IBytesN(uint64(s.SizeBytes), 3)).
		Str("policy", s.Policy).Str("socket", s.Socket).Str("version", s.Version)
	if s.ReadOnly {
		event.Bool("read_only", true)
	}
	event.Msg("serving " + s.Name)
	d.systemd.notify("READY=1\nSTATUS=" + summary(s))
	if d.Ready != nil {
		d.Ready()
	}
}

func (d *daemon) stopIO() error {
	err := d.blockDevice.release()
	ctx, cancel := context.WithTimeout(context.Background(), stopPatience)
	defer cancel()
	if d.server.Shutdown(ctx) != nil {
		d.Log.Warn().Msg("some clients were cut off before they had all their replies")
	}
	d.blockDevice.served.Wait()
	return err
}
