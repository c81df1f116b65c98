package replay

import (
	"fmt"

	"stld/conf"
)

// Change sets one key, named as in the settings file.
func Change(settings *conf.Config, key, value string) error {
	if s, ok := any(settings).(interface{ Set(key, value string) error }); ok {
		return s.Set(key, value)
	}
	return fmt.Errorf("%s cannot be changed from the command line yet. Set it in a file, and give --config", key)
}
