package conf

import (
	"errors"
	"fmt"
)

// Set changes one setting, named as in the file: "cache.hswd.victim". A relative
// path is left relative. After an error, c is unchanged.
func (c *Config) Set(key, value string) error {
	next := *c
	known := keysOf(&next, ".")
	set := known[key]
	if set == nil {
		return known.unknownKey(key)
	}
	if err := set(value); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	next.Cache.MemoryLimitGrows = next.Cache.MemoryLimitGrows && key != "cache.memory_limit"
	if problem := next.check(); problem != nil {
		return errors.New(problem.message)
	}
	*c = next
	return nil
}
