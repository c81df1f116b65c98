package replay

import (
	"strings"
	"testing"

	"stld/conf"
)

func TestAVariantChangesOnlyWhatItNames(t *testing.T) {
	base := conf.Default("test", "disk")
	for name, change := range map[string]func(*conf.Config){
		"hswd:set:fifo":              func(c *conf.Config) { c.Cache.HSWD.Placement, c.Cache.HSWD.Victim = "set", "fifo" },
		"hswd:clean_to=0.5":          func(c *conf.Config) { c.Cache.HSWD.CleanTo = 0.5 },
		"PORE:LRU-band":              func(c *conf.Config) { c.Cache.PORE.Scheme = "lru-band" },
		"ucache:map:64KiB":           func(c *conf.Config) { c.Cache.UCache = conf.UCache{BucketBytes: 64 << 10, Promotion: "map"} },
		"ucache:zone":                func(c *conf.Config) { c.Cache.UCache.BucketBytes = conf.WholeZone },
		"auto:read_cache.policy=lru": func(c *conf.Config) { c.ReadCache.Policy = "lru" },
		"auto:cache.memory_limit=1G": func(c *conf.Config) { c.Cache.MemoryLimitBytes, c.Cache.MemoryLimitGrows = 1<<30, false },
		"e-region":                   func(*conf.Config) {},
	} {
		got, err := parseVariant(name, base)
		want := base
		change(&want)
		want.Cache.Policy, _, _ = strings.Cut(strings.ToLower(name), ":")
		if want.Cache.Device = got.Cache.Device; err != nil || got.Cache != want.Cache || got.ReadCache != want.ReadCache {
			t.Errorf("%s: %+v, error %v", name, got, err)
		}
	}
}

func TestABadVariantIsExplained(t *testing.T) {
	for name, want := range map[string]string{
		"lru":                      "Use auto, ucache",
		"hswd:sets":                "most, fifo, lru",
		"hswd:victm=lru":           `"victim"`,
		"hswd:clean_to=0.9":        "must be below",
		"auto:fast":                "KEY=VALUE",
		"auto:device.path=x":       "no bearing",
		"auto:read_cache.size=16M": "--cache-device",
	} {
		if _, err := parseVariants([]string{name}, conf.Default("test", "disk"), false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}
