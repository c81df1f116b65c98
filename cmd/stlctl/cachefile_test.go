package main

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"stld/internal/cli"
	"stld/internal/daemon"
	"stld/internal/daemon/daemontest"
)

func allocated(t *testing.T, path string) bool {
	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	return stat.Blocks*512 >= stat.Size
}

func TestACacheFileIsAllocatedOnceItIsTheVolumes(t *testing.T) {
	isolate(t)
	v := daemontest.New(t, "v")
	ssd := sparseFile(t, v.Dir+"/ssd")
	stlctl(t, "cache", "add", "--config", v.Path, ssd).exits(0)
	if !allocated(t, ssd) {
		t.Error("cache add left holes")
	}

	f, err := os.OpenFile(ssd, os.O_RDWR, 0)
	must(t, err)
	must(t, errors.Join(unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 8<<20, 8<<20), f.Close()))
	reload(t, &v)
	v.Start(t, daemon.Options{ReadOnly: true})()
	stlctl(t, "format", "--config", v.Path).exits(cli.ExitFailure, "--force")
	if allocated(t, ssd) {
		t.Error("a read-only start or a refused format changed the file")
	}
	v.Start(t, daemon.Options{})()
	if !allocated(t, ssd) {
		t.Error("a start left holes")
	}

	must(t, os.Remove(ssd))
	sparseFile(t, ssd)
	stlctl(t, "format", "--config", v.Path, "--force").exits(0)
	if !allocated(t, ssd) {
		t.Error("format left holes")
	}
}
