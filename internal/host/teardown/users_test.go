package teardown

import (
	"testing"

	"stld/internal/disks"
)

// A process that is taken for a user is killed at shutdown.
func TestOnlyTheVolumesPathsAreUsed(t *testing.T) {
	isUsed := usedPaths("/dev/nbd1", []disks.Layer{{Kind: disks.Mount, Path: "/srv/a"}, {Kind: disks.Mapping, Node: "/dev/dm-1"}})
	for path, want := range map[string]bool{
		"/dev/nbd1": true, "/dev/nbd1p2": true, "/dev/dm-1": true, "/srv/a": true, "/srv/a/file (deleted)": true,
		"/dev/nbd10": false, "/dev/dm-11": false, "/srv/ab": false, "/srv": false, "/": false, "": false, "pipe:[1]": false,
	} {
		if got := isUsed(path); got != want {
			t.Errorf("%q: got %v, want %v", path, got, want)
		}
	}
}
