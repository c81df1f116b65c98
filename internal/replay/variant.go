package replay

import (
	"fmt"
	"slices"
	"strings"

	"stld/conf"
)

// Policies are those that the daemon offers.
func Policies() []string { return []string{"auto", "ucache", "amphisbaena", "hswd", "pore"} }

// baselines are the designs that the papers compare themselves with.
var baselines = []string{"e-region", "fifo-log"}

// bareKeys are the settings that a value alone may stand for. The first that takes it is meant.
var bareKeys = map[string][]string{
	"ucache": {"promotion", "bucket_size"},
	"hswd":   {"placement", "victim"},
	"pore":   {"scheme"},
}

// variant is a policy with its settings.
type variant struct {
	name     string
	settings conf.Config
}

func parseVariants(names []string, base conf.Config, cacheDevice bool) ([]variant, error) {
	if len(names) == 0 || len(names) > maxPolicies {
		return nil, fmt.Errorf("--policy names %d policies. Give from 1 to %d", len(names), maxPolicies)
	}
	var variants []variant
	for _, name := range names {
		name = strings.TrimSpace(name)
		settings, err := parseVariant(name, base)
		if err != nil {
			return nil, fmt.Errorf("--policy %s: %w", name, err)
		}
		if settings.ReadCache.SizeBytes > 0 && !cacheDevice {
			return nil, fmt.Errorf("the read cache of %s lives on a cache device. Add --cache-device SIZE, or --read-cache 0", size(settings.ReadCache.SizeBytes))
		}
		variants = append(variants, variant{name, settings})
	}
	return variants, nil
}

// parseVariant reads POLICY[:CHANGE]..., where a change is KEY=VALUE or a value alone.
func parseVariant(name string, base conf.Config) (conf.Config, error) {
	settings := conf.Config{Device: conf.Device{Path: "modelled disk"}, Cache: base.Cache, ReadCache: base.ReadCache}
	words := strings.Split(name, ":")
	policy := strings.ToLower(words[0])
	if known := append(Policies(), baselines...); !slices.Contains(known, policy) {
		return settings, fmt.Errorf("there is no policy %q. Use %s", words[0], strings.Join(known, ", "))
	}
	settings.Cache.Policy, settings.Cache.Device = policy, "modelled SSD"
	for _, change := range words[1:] {
		if err := applyChange(&settings, change); err != nil {
			return settings, err
		}
	}
	return settings, nil
}

func applyChange(settings *conf.Config, change string) error {
	table := "cache." + settings.Cache.Policy + "."
	if key, value, named := strings.Cut(change, "="); named {
		if key = strings.ToLower(key); !strings.Contains(key, ".") {
			key = table + key
		}
		if !strings.HasPrefix(key, table) && !strings.HasPrefix(key, "read_cache.") && key != "cache.memory_limit" {
			return fmt.Errorf("%s has no bearing on this policy's replay. Change a key of its own, of read_cache, or cache.memory_limit", key)
		}
		return settings.Set(key, value)
	}
	var refusals string
	for _, key := range bareKeys[settings.Cache.Policy] {
		err := settings.Set(table+key, change)
		if err == nil {
			return nil
		}
		refusals += "\n  " + err.Error()
	}
	return fmt.Errorf("no setting takes %q alone. Write KEY=VALUE, with a key of the settings file%s", change, refusals)
}
