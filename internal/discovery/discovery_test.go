package discovery

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestStalePointersAreIgnoredAndSwept(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	root, err := os.MkdirTemp("", "stld")
	must(err)
	defer func() { must(os.RemoveAll(root)) }()
	t.Setenv("STLD_RUNTIME_ROOT", root)
	start := func(path string) *net.UnixListener {
		must(os.MkdirAll(filepath.Dir(path), 0o700))
		l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
		must(err)
		t.Cleanup(func() { _ = l.Close() })
		_, err = Announce(path)
		must(err)
		return l
	}
	usual, killed, own := root+"/a/control.sock", root+"/killed.sock", root+"/own.sock"
	start(usual)
	l := start(killed)
	l.SetUnlinkOnClose(false)
	must(l.Close())
	if got := Sockets(); !slices.Equal(got, []string{usual}) {
		t.Errorf("found %v", got)
	}
	start(own)
	if got, links := Sockets(), glob(root, pointers); !slices.Equal(got, []string{usual, own}) || len(links) != 1 {
		t.Errorf("found %v through %v", got, links)
	}

	must(os.Chmod(root, 0o777))
	if _, err := Announce(own); err == nil || len(Sockets()) > 0 {
		t.Error("a folder that anyone can write was trusted")
	}
}
