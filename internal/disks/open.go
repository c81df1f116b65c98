// Package disks opens the devices that a volume's settings name, and tells which
// of the kernel's block devices belong to a volume.
package disks

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"stld/conf"
	"stld/recovery"
	"stld/zbd"
)

// Patience is how long a lock is waited for: a process that was just killed
// keeps its locks until its last command to the disk has ended.
var Patience = 3 * time.Second

// Patiently repeats take, for at most Patience, while it fails with zbd.ErrBusy.
func Patiently(ctx context.Context, take func() error) error {
	for deadline := time.Now().Add(Patience); ; {
		if err := take(); !errors.Is(err, zbd.ErrBusy) || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Open opens a volume's devices for this caller alone.
func Open(ctx context.Context, c conf.Config, readOnly bool) (recovery.Disks, error) {
	d := recovery.Disks{ZonedName: c.Device.Path, CacheName: c.Cache.Device}
	if sameFile(d.ZonedName, d.CacheName) {
		return recovery.Disks{}, fmt.Errorf("%s is both the zoned disk and the cache device. Name another cache device", d.ZonedName)
	}
	err := Patiently(ctx, func() (err error) {
		d.Zoned, err = zbd.Open(d.ZonedName, readOnly)
		return err
	})
	if err != nil {
		return recovery.Disks{}, err
	}
	if d.CacheName != "" {
		err = Patiently(ctx, func() (err error) {
			d.Cache, err = zbd.OpenDisk(d.CacheName, readOnly)
			return err
		})
	}
	if err == nil && c.Device.CommandLog != "" {
		var logged zbd.Device
		if logged, err = zbd.WithCommandLog(d.Zoned, c.Device.CommandLog); err == nil {
			d.Zoned = logged
		}
	}
	if err != nil {
		return recovery.Disks{}, errors.Join(err, Close(d))
	}
	return d, nil
}

func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// Close closes what Open opened.
func Close(d recovery.Disks) error {
	if d.Cache == nil {
		return d.Zoned.Close()
	}
	return errors.Join(d.Zoned.Close(), d.Cache.Close())
}
