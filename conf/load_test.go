package conf

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const minimal = "[device]\npath = '/disk'\n"

func save(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t *testing.T, text string) Config {
	t.Helper()
	c, err := Load(save(t, "disk.toml", text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestEveryKeyReachesItsField(t *testing.T) {
	got := mustLoad(t, `
device = {path = "/disk", command_log = "/log", volume = "0123ABCD-0000-4000-8000-00000000000F"}
metadata = {dir = "/meta", checkpoint_every = "1m"}
server = {socket = "/s", control_socket = "/c", runtime_dir = "/r", group = 6, metrics_address = ":9733"}
block_device = {attach = true, hold = "5 S", block_size = 512}
read_cache = {size = "1.5G", ram = 8192, policy = "LRU", period = 7, threshold = 4, quit_exponent = 1}
[cache]
policy = "HSWD"
device = "/ssd"
memory_limit = "256 mib"
idle_after = 0
ucache = {bucket_size = "Zone", promotion = "map"}
hswd = {placement = "set", victim = "fifo", clean_from = 0.9, clean_to = 0.2}
pore = {scheme = "lru-band", period = "1MB"}
amphisbaena = {window = 9, lambda = 0.3, chunk_size = "8k", period = 11, hfb_min = 0.4, hfb_max = 0.5}
`)
	want := Config{
		"disk",
		Device{"/disk", "/log", "0123abcd-0000-4000-8000-00000000000f"},
		Cache{
			"hswd", "/ssd", 256 << 20, 0, UCache{WholeZone, "map"}, HSWD{"set", "fifo", 0.9, 0.2},
			PORE{"lru-band", 1e6}, Amphisbaena{9, 0.3, 8192, 11, 0.4, 0.5}, false,
		},
		ReadCache{3 << 29, 8192, "lru", 7, 4, 1},
		Metadata{"/meta", time.Minute},
		Server{"/s", "/c", "/r", "6", ":9733"},
		BlockDevice{true, 5 * time.Second, 512},
	}
	if got != want {
		t.Errorf("got\n%+v, want\n%+v", got, want)
	}
}

func TestEncodingsReadAsTheCleanFile(t *testing.T) {
	crlf := strings.ReplaceAll(minimal, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{minimal, "\ufeff" + minimal, crlf, utf16} {
		if got := mustLoad(t, text); got != Default("disk", "/disk") {
			t.Errorf("%q gives %+v", text, got)
		}
	}
}

func TestRelativePathsStartAtTheFile(t *testing.T) {
	dir := filepath.Dir(save(t, "a.b.toml", "device.path = 'img'\nmetadata.dir = '~/m'\nserver.runtime_dir = '/r'"))
	t.Chdir(filepath.Dir(dir))
	t.Setenv("HOME", "/home/u")
	c, err := Load(filepath.Join(filepath.Base(dir), "a.b.toml"))
	if err != nil || c.Name != "a.b" || c.Device.Path != dir+"/img" || c.Metadata.Dir != "/home/u/m" || c.Server.Socket != "/r/nbd.sock" {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestDefaultFolders(t *testing.T) {
	t.Setenv("TMPDIR", "/t")
	for _, c := range []struct {
		uid                       int
		xdg, home, runtime, state string
	}{
		{0, "/x", "/h", "/run/stld", "/var/lib/stld"},
		{7, "/x", "/h", "/x/stld", "/x/stld"},
		{7, "relative", "/h", "/t/stld-7", "/h/.local/state/stld"},
		{7, "", "", "/t/stld-7", "/t/stld-state-7"},
	} {
		t.Setenv("XDG_RUNTIME_DIR", c.xdg)
		t.Setenv("XDG_STATE_HOME", c.xdg)
		t.Setenv("HOME", c.home)
		if runtime, state := runtimeRoot(c.uid), stateRoot(c.uid); runtime != c.runtime || state != c.state {
			t.Errorf("%+v: got %s and %s", c, runtime, state)
		}
	}
}

func TestMistakesNameTheLineAndTheMend(t *testing.T) {
	long := "'/" + strings.Repeat("x", maxSocketPathBytes) + "'"
	for text, want := range map[string]string{
		"[cache]\npolcy = 'hswd'":               `line 4: unknown key "polcy" in [cache]; the nearest is "policy" under [cache]`,
		"[read_cache]\nPolicy = 'lru'":          `the nearest is "policy" under [read_cache]`,
		"[server]\nmetrics = ':1'":              `the nearest is "metrics_address"`,
		"[cache]\nbucket_size = 4096":           `line 4: unknown key "bucket_size" in [cache]; it belongs under [cache.ucache]`,
		"[cache]\nhswd.victm = 'lru'":           `line 4: unknown key "victm" in [cache.hswd]; the nearest is "victim"`,
		"[cache]\npore = {sheme = 'cf'}":        `line 4: unknown key "sheme"`,
		"\n[cahce]\npolicy = 'hswd'":            "line 4: unknown table [cahce]; the nearest is [cache]",
		"[hswd]":                                "the nearest is [cache.hswd]",
		"[[server]]\ngroup = 'a'":               "line 3: server is a table",
		"[cache]\npolicy = 'arc'":               `line 4: cache.policy: "arc" is not one of auto, ucache, amphisbaena, hswd, pore`,
		"[cache]\npolicy = ['hswd']":            "line 4: cache.policy: takes a single value",
		"[cache]\nmemory_limit = 256M":          "in straight quotes",
		"[cache]\nmemory_limit = 128":           "not a size from 1MiB",
		"[cache]\nidle_after = 2":               "give it a unit",
		"[cache]\nidle_after = '-1s'":           "not a time from 0s to 24h",
		"[cache]\ndevice = '/disk'":             "line 4: device.path and cache.device are both /disk",
		"command_log = true":                    "not a path",
		"path = '/other'":                       "line 3: Key 'device.path' has already been defined",
		"[cache.ucache]\nbucket_size = '6k'":    "not a multiple of 4KiB",
		"[cache.hswd]\nclean_from = 80":         "not a number from 0 to 1",
		"[cache.hswd]\nclean_from = nan":        "not a number from 0 to 1",
		"[cache.hswd]\nclean_from = 0.5":        "line 4: cache.hswd.clean_to (0.6) must be below",
		"[cache.amphisbaena]\nhfb_min = 0.9":    "line 4: cache.amphisbaena.hfb_min (0.9) must not be above",
		"[read_cache]\nsize = '1G'":             "line 4: the read cache lives on the cache device",
		"[read_cache]\nram = 16":                "less than one block",
		"[server]\nsocket = " + long:            "108 bytes, and Linux allows 107; set server.socket",
		"[server]\nruntime_dir = " + long:       "line 4: the socket path",
		"[server]\nmetrics_address = 9733":      "not a host and a port",
		"[server]\ngroup = 'a,b'":               "one group",
		"[block_device]\nblock_size = 1024":     "neither 512 nor 4096",
		"[block_device]\nattach = 'perhaps'":    "neither true nor false",
		"#" + strings.Repeat("x", maxFileBytes): "larger than 64KiB",
	} {
		if _, err := Load(save(t, "disk.toml", minimal+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
	for _, c := range []struct{ name, text, want string }{
		{"disk.toml", "", "device.path is not set"},
		{"disk.toml", "path = '/disk'", `line 1: unknown key "path" before any table; it belongs under [device]`},
		{"disk.toml", "device = '/disk'", "line 1: device is a table"},
		{"...toml", minimal, "rename it"},
	} {
		if _, err := Load(save(t, c.name, c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestDefaultMemoryGrowsWithTheDisk(t *testing.T) {
	c := Default("v", "disk")
	for volumeBytes, want := range map[int64][2]int64{1 << 40: {144 << 20, 8 << 20}, 32 << 40: {512 << 20, 256 << 20}} {
		if limit, proportional := c.Cache.MemoryLimit(volumeBytes); [2]int64{limit, proportional} != want {
			t.Errorf("%d bytes of volume get %d and %d", volumeBytes, limit, proportional)
		}
	}
	err := c.Set("cache.memory_limit", "144MiB")
	if got, _ := c.Cache.MemoryLimit(32 << 40); err != nil || got != 144<<20 {
		t.Errorf("a limit that was set became %d (%v)", got, err)
	}
}
