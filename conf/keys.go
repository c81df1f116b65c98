package conf

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"

	"stld/internal/units"
)

// keys maps the full name of every setting to the setter of its field.
type keys map[string]setter

// keysOf binds the settings to c. Relative paths start from dir.
func keysOf(c *Config, dir string) keys {
	const day = 24 * time.Hour
	ucache, hswd, pore, amph := &c.Cache.UCache, &c.Cache.HSWD, &c.Cache.PORE, &c.Cache.Amphisbaena
	return keys{
		"device.path":        filePath(&c.Device.Path, dir),
		"device.command_log": filePath(&c.Device.CommandLog, dir),
		"device.volume":      identity(&c.Device.Volume),

		"cache.policy":       choice(&c.Cache.Policy, "auto", "ucache", "amphisbaena", "hswd", "pore"),
		"cache.device":       filePath(&c.Cache.Device, dir),
		"cache.memory_limit": size(&c.Cache.MemoryLimitBytes, units.MiB, units.TiB),
		"cache.idle_after":   duration(&c.Cache.IdleAfter, 0, day),

		"cache.ucache.bucket_size": blocksOrZone(&ucache.BucketBytes),
		"cache.ucache.promotion":   choice(&ucache.Promotion, "copy", "map"),

		"cache.hswd.placement":  choice(&hswd.Placement, "full", "set"),
		"cache.hswd.victim":     choice(&hswd.Victim, "most", "fifo", "lru"),
		"cache.hswd.clean_from": fraction(&hswd.CleanFrom),
		"cache.hswd.clean_to":   fraction(&hswd.CleanTo),

		"cache.pore.scheme": choice(&pore.Scheme, "bl", "cf", "pf", "lru", "lru-band"),
		"cache.pore.period": zeroOrSize(&pore.PeriodBytes),

		"cache.amphisbaena.window":     positive(&amph.Window, 1<<20),
		"cache.amphisbaena.lambda":     fraction(&amph.Lambda),
		"cache.amphisbaena.chunk_size": blocks(&amph.ChunkBytes),
		"cache.amphisbaena.period":     positive(&amph.Period, 1e9),
		"cache.amphisbaena.hfb_min":    fraction(&amph.HFBMin),
		"cache.amphisbaena.hfb_max":    fraction(&amph.HFBMax),

		"read_cache.size":          zeroOrSize(&c.ReadCache.SizeBytes),
		"read_cache.ram":           zeroOrSize(&c.ReadCache.RAMBytes),
		"read_cache.policy":        choice(&c.ReadCache.Policy, "wec", "lru"),
		"read_cache.period":        positive(&c.ReadCache.Period, 1e9),
		"read_cache.threshold":     positive(&c.ReadCache.Threshold, 1e6),
		"read_cache.quit_exponent": fraction(&c.ReadCache.QuitExponent),

		"metadata.dir":              filePath(&c.Metadata.Dir, dir),
		"metadata.checkpoint_every": duration(&c.Metadata.CheckpointEvery, 10*time.Millisecond, day),

		"server.socket":          filePath(&c.Server.Socket, dir),
		"server.control_socket":  filePath(&c.Server.ControlSocket, dir),
		"server.runtime_dir":     filePath(&c.Server.RuntimeDir, dir),
		"server.group":           group(&c.Server.Group),
		"server.metrics_address": address(&c.Server.MetricsAddress),

		"block_device.attach":     boolean(&c.BlockDevice.Attach),
		"block_device.hold":       duration(&c.BlockDevice.Hold, time.Second, day),
		"block_device.block_size": sectorSize(&c.BlockDevice.BlockSize),
	}
}

// splitKey parts a full name into its table and its last word.
func splitKey(key string) (table, word string) {
	dot := strings.LastIndexByte(key, '.')
	return key[:max(dot, 0)], key[dot+1:]
}

func (k keys) tables() []string {
	var tables []string
	for key := range k {
		table, _ := splitKey(key)
		tables = append(tables, table)
	}
	slices.Sort(tables)
	return slices.Compact(tables)
}

func (k keys) unknownTable(name string) error {
	return fmt.Errorf("unknown table [%s]; the nearest is [%s]", name, nearest(name, k.tables()))
}

func (k keys) unknownKey(name string) error {
	table, word := splitKey(name)
	rightTable, rightWord := splitKey(nearest(name, slices.Sorted(maps.Keys(k))))
	where := "before any table"
	if table != "" {
		where = "in [" + table + "]"
	}
	if word == rightWord {
		return fmt.Errorf("unknown key %q %s; it belongs under [%s]", word, where, rightTable)
	}
	return fmt.Errorf("unknown key %q %s; the nearest is %q under [%s]", word, where, rightWord, rightTable)
}

// nearest picks the name that was most likely meant. The last word weighs
// most, so that a right key in the wrong table is found.
func nearest(name string, names []string) string {
	table, word := splitKey(strings.ToLower(name))
	distance := func(candidate string) int {
		t, w := splitKey(candidate)
		edits := levenshtein.ComputeDistance(word, w)
		if len(word) >= 3 && (strings.Contains(w, word) || strings.Contains(word, w)) {
			edits = min(edits, 1)
		}
		return 20*edits + min(levenshtein.ComputeDistance(table, t), 19)
	}
	return slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) })
}
