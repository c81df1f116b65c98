package conf

import (
	"strings"
	"testing"
)

func TestSetChangesOneSettingOrNone(t *testing.T) {
	c := Default("test", "/dev/null")
	want := c
	want.Cache.HSWD.Victim = "fifo"
	if err := c.Set("cache.hswd.victim", "FIFO"); err != nil || c != want {
		t.Fatalf("got %+v, error %v", c.Cache.HSWD, err)
	}
	for _, bad := range []struct{ key, value, message string }{
		{"cache.hswd.victim", "oldest", "most, fifo, lru"},
		{"cache.hswd.victm", "lru", `the nearest is "victim"`},
		{"cache.hswd.clean_to", "0.9", "must be below"},
	} {
		if err := c.Set(bad.key, bad.value); err == nil || !strings.Contains(err.Error(), bad.message) || c != want {
			t.Errorf("%s = %s: got %+v, error %v", bad.key, bad.value, c.Cache.HSWD, err)
		}
	}
}
