package bootorder

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestDropIns(t *testing.T) {
	waits := func(volume string) string {
		return "After=stld-started@" + volume + ".service Wants=stld-started@" + volume + ".service"
	}
	const local = "After=stld@a.service Before=local-fs.target"
	for name, c := range map[string]struct {
		fstab, crypttab string
		want            map[string]string
	}{
		"other disks": {fstab: "UUID=1 / ext4 defaults\n/dev/mapper/b /b xfs nofail", crypttab: "b /dev/sdb"},
		"a volume": {
			fstab: `/dev/stld/a /srv/my-disk/ ext4 nofail`,
			want:  map[string]string{"dev-stld-a.device": waits("a"), `srv-my\x2ddisk.mount`: local},
		},
		"by its option": {
			fstab: "UUID=1 /a xfs nofail,x-systemd.after=stld@a.service",
			want:  map[string]string{`dev-disk-by\x2duuid-1.device`: waits("a"), "a.mount": local},
		},
		"over the network": {
			fstab: "/dev/stld/a /a xfs _netdev",
			want:  map[string]string{"dev-stld-a.device": waits("a"), "a.mount": "After=stld@a.service Before=remote-fs.target"},
		},
		"after another unit": {
			fstab: "/dev/stld/a /a xfs nofail,x-systemd.after=late.service",
			want:  map[string]string{"dev-stld-a.device": waits("a"), "a.mount": "After=stld@a.service"},
		},
		"encrypted": {
			fstab: "/dev/mapper/v /a xfs nofail", crypttab: "v /dev/stld/a",
			want: map[string]string{"dev-stld-a.device": waits("a"), "dev-mapper-v.device": waits("a"), "a.mount": local},
		},
		"an encrypted array": {
			fstab: "/dev/mapper/v /a xfs x-systemd.after=stld@a.service", crypttab: "v /dev/md0",
			want: map[string]string{
				"dev-md0.device": waits("a"), "dev-mapper-v.device": waits("a"), "a.mount": local,
				"mdadm-last-resort@md0.service": "After=stld-started@a.service",
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			files := map[string]string{"fstab": c.fstab}
			if c.crypttab != "" {
				files["crypttab"] = c.crypttab
			}
			_, out := generate(t, files)
			if got := dropIns(t, out); !maps.Equal(got, c.want) {
				t.Fatalf("got %q, want %q", got, c.want)
			}
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// generate runs the generator on an /etc that has these files.
func generate(t *testing.T, files map[string]string) (etc, out string) {
	t.Helper()
	etc, out = t.TempDir(), t.TempDir()
	for name, text := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(etc, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(etc, name), []byte(text), 0o600))
	}
	must(t, Generate(etc, out))
	return etc, out
}

// dropIns returns the generated settings of each unit, on one line.
func dropIns(t *testing.T, out string) map[string]string {
	t.Helper()
	dirs, err := os.ReadDir(out)
	must(t, err)
	found := map[string]string{}
	for _, dir := range dirs {
		text, err := os.ReadFile(filepath.Join(out, dir.Name(), "stld.conf"))
		must(t, err)
		_, settings, _ := strings.Cut(string(text), "[Unit]")
		found[strings.TrimSuffix(dir.Name(), ".d")] = strings.Join(strings.Fields(settings), " ")
	}
	return found
}
