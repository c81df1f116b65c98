package fstab

import (
	"reflect"
	"testing"
)

func TestTables(t *testing.T) {
	got := Mounts("# /dev/stld/a /a\n\n  /dev/stld/b\t/my\\040disk xfs nofail,ro 0 2\r\nLABEL=\"é\\040/\" /c\nalone")
	got = append(got, Encrypted("vault UUID=1-2 none discard")...)
	want := []Line{
		{"/dev/stld/b", "/my disk", "xfs", []string{"nofail", "ro"}},
		{`/dev/disk/by-label/é\x20\x2f`, "/c", "", []string{""}},
		{"/dev/disk/by-uuid/1-2", "/dev/mapper/vault", "", []string{"discard"}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
