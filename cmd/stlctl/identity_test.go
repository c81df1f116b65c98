package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rs/zerolog"

	"stld/conf"
	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
)

// holdingItsName has been served once.
func holdingItsName(t *testing.T, name string) daemontest.Volume {
	v := daemontest.New(t, name)
	defer v.Start(t, daemon.Options{})()
	runWith(t.Context(), t, name, "write").exits(0)
	return v
}

func trade(t *testing.T, a, b string) {
	must(t, errors.Join(os.Rename(a, a+".tmp"), os.Rename(b, a), os.Rename(a+".tmp", b)))
}

func reload(t *testing.T, v *daemontest.Volume) {
	var err error
	v.Config, err = conf.Load(v.Path)
	must(t, err)
}

// refusedStart returns the identity that the refusal says to set.
func refusedStart(t *testing.T, c conf.Config, options daemon.Options) string {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	options.Ready = cancel
	err := daemon.Run(ctx, c, options)
	if err == nil {
		t.Fatal("another volume was served")
	}
	advice := regexp.MustCompile(`traded paths.*set volume = "(.*)" under \[device\]`).FindStringSubmatch(err.Error())
	if advice == nil {
		t.Fatal(err)
	}
	return advice[1]
}

func TestDisksThatTradePathsAreRefused(t *testing.T) {
	for name, lose := range map[string]string{"all is there": "nothing", "only the record": "badger", "only Badger": "left.volume"} {
		t.Run(name, func(t *testing.T) {
			isolate(t)
			left, right := holdingItsName(t, "left"), holdingItsName(t, "right")
			must(t, os.RemoveAll(filepath.Join(left.Metadata.Dir, lose)))
			trade(t, left.Device.Path, right.Device.Path)
			before, err := os.ReadFile(left.Device.Path)
			must(t, err)

			refusedStart(t, left.Config, daemon.Options{ReadOnly: true})
			id := refusedStart(t, left.Config, daemon.Options{})
			stlctl(t, "cache", "add", "--config", left.Path, sparseFile(t, left.Dir+"/ssd")).exits(cli.ExitFailure, "left last had")
			stlctl(t, "cache", "remove", "--config", left.Path).exits(cli.ExitFailure, "left last had")
			if after, err := os.ReadFile(left.Device.Path); err != nil || !bytes.Equal(before, after) {
				t.Errorf("the disk was written: %v", err)
			}
			if _, err := os.Stat(left.Metadata.Dir + "/badger.set-aside"); err == nil {
				t.Error("Badger was set aside")
			}

			accepted := left
			must(t, accepted.Set("device.volume", id))
			for _, v := range []daemontest.Volume{accepted, left} { // it is remembered without the setting
				stop := v.Start(t, daemon.Options{})
				stlctl(t, "read", "--length", "5").exits(0, "^right$")
				stop()
			}
		})
	}
}

func TestADamagedRecordNeitherStopsAVolumeNorLetsAnotherIn(t *testing.T) {
	isolate(t)
	v, other := holdingItsName(t, "v"), daemontest.New(t, "other")
	path := filepath.Join(v.Metadata.Dir, "v.volume")
	sound, err := os.ReadFile(path)
	must(t, err)
	oneDigitOff := bytes.Clone(sound)
	if oneDigitOff[0] = '0'; sound[0] == '0' {
		oneDigitOff[0] = '1'
	}
	for _, damaged := range [][]byte{nil, []byte("\x80\x01\x1b[2J"), make([]byte, 4096), sound[:20], oneDigitOff} {
		must(t, os.WriteFile(path, damaged, 0o600))
		trade(t, v.Device.Path, other.Device.Path)
		refusedStart(t, v.Config, daemon.Options{})
		trade(t, v.Device.Path, other.Device.Path)

		var log bytes.Buffer
		v.Start(t, daemon.Options{Log: zerolog.New(zerolog.SyncWriter(&log))})()
		if now, err := os.ReadFile(path); !bytes.Equal(now, sound) || !bytes.Contains(log.Bytes(), []byte("v.volume is damaged")) {
			t.Errorf("the record %.40q became %.40q (%v), and the log has: %s", damaged, now, err, &log)
		}
	}
}

func TestFormatGivesANameItsNewVolume(t *testing.T) {
	isolate(t)
	v := holdingItsName(t, "v")
	stlctl(t, "format", "--config", v.Path, "--force").exits(0)
	stop := v.Start(t, daemon.Options{})
	id := v.Status(t).Volume
	stop()

	must(t, setVolume(v.Path, id))
	stlctl(t, "format", "--config", v.Path, "--force").exits(0)
	reload(t, &v)
	stop = v.Start(t, daemon.Options{})
	if now := v.Status(t).Volume; now == id || now != v.Device.Volume {
		t.Errorf("the volume was %s and is %s, and the settings say %s", id, now, v.Device.Volume)
	}
	stop()

	must(t, errors.Join(os.Rename(v.Path, v.Path+".real"), os.Symlink(v.Path+".real", v.Path)))
	stlctl(t, "format", "--config", v.Path, "--force").exits(cli.ExitFailure, "Take device.volume out")
	v.Start(t, daemon.Options{})
}

func TestInitPinsTheVolume(t *testing.T) {
	isolate(t)
	v, other := daemontest.New(t, "v"), daemontest.New(t, "other")
	stlctl(t, "init", "pinned", v.Device.Path, "--force").exits(0)
	c, err := conf.Load(settingsPath("pinned"))
	must(t, err)
	v.Device.Volume = c.Device.Volume
	trade(t, v.Device.Path, other.Device.Path)
	refusedStart(t, v.Config, daemon.Options{})
	trade(t, v.Device.Path, other.Device.Path)
	v.Start(t, daemon.Options{})
}
