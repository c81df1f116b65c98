package conf

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"stld/internal/textfile"
	"stld/internal/units"
)

const maxFileBytes = 64 * units.KiB

// Load reads and checks a settings file of up to 64 KiB. It looks at no other
// file: the devices and folders that it names need not exist.
func Load(path string) (Config, error) {
	text, err := textfile.ReadFile(path, maxFileBytes)
	if err != nil {
		return Config{}, fmt.Errorf("cannot read the settings: %w", err)
	}
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return Config{}, err
	}
	c := fixedDefaults()
	c.Name = filepath.Base(path)
	if ext := filepath.Ext(c.Name); strings.EqualFold(ext, ".toml") {
		c.Name = strings.TrimSuffix(c.Name, ext)
	}
	if strings.Trim(c.Name, ".") == "" {
		return Config{}, fmt.Errorf("%s: the file's name is the volume's name; rename it to NAME.toml", path)
	}

	f := file{path: path}
	if f.meta, err = toml.Decode(text, &f.root); err != nil {
		return Config{}, f.syntaxError(err)
	}
	if err := f.apply(keysOf(&c, dir)); err != nil {
		return Config{}, err
	}
	c.Cache.MemoryLimitGrows = !f.meta.IsDefined("cache", "memory_limit")
	c.fillLocations()
	if problem := c.check(); problem != nil {
		return Config{}, f.report(problem)
	}
	return c, nil
}

// file is a parsed settings file.
type file struct {
	path string
	meta toml.MetaData
	root map[string]toml.Primitive
}

// apply gives each value to its setter in the file's order, and stops at the first mistake.
func (f *file) apply(known keys) error {
	tables := known.tables()
	for _, key := range f.meta.Keys() {
		name := key.String()
		isTable := f.meta.Type(key...) == "Hash"
		var mistake error
		switch set := known[name]; {
		case set != nil:
			if err := f.decode(key, set); err != nil {
				mistake = fmt.Errorf("%s: %s", name, err.Message)
			}
		case slices.Contains(tables, name):
			if !isTable {
				mistake = fmt.Errorf("%s is a table; write [%[1]s] on a line of its own, and its keys below", name)
			}
		case isTable:
			mistake = known.unknownTable(name)
		default:
			mistake = known.unknownKey(name)
		}
		if mistake != nil {
			return f.errorAt(f.line(key), mistake.Error())
		}
	}
	return nil
}

// decode runs set on the value of a key that the file has.
func (f *file) decode(key toml.Key, set setter) *toml.ParseError {
	table := f.root
	var err error
	for _, word := range key[:len(key)-1] {
		var inner map[string]toml.Primitive
		err = errors.Join(err, f.meta.PrimitiveDecode(table[word], &inner))
		table = inner
	}
	if err = errors.Join(err, f.meta.PrimitiveDecode(table[key[len(key)-1]], &set)); err == nil {
		return nil
	}
	located := toml.ParseError{Message: err.Error()}
	errors.As(err, &located)
	return &located
}

// line finds a key's line. The decoder tells it only in an error, so cause one.
func (f *file) line(key toml.Key) int {
	return f.decode(key, func(string) error { return errors.ErrUnsupported }).Position.Line
}

func (f *file) report(c *conflict) error {
	for _, name := range c.keys {
		if key := strings.Split(name, "."); f.meta.IsDefined(key...) {
			return f.errorAt(f.line(key), c.message)
		}
	}
	return f.errorAt(0, c.message)
}

func (f *file) syntaxError(err error) error {
	located := toml.ParseError{Message: err.Error()}
	errors.As(err, &located)
	message := located.Message
	if !strings.Contains(message, "already") {
		message += `; a line is [table] or key = value, in UTF-8, with words, paths, sizes and times in straight quotes, as in "256MiB"`
	}
	return f.errorAt(located.Position.Line, message)
}

func (f *file) errorAt(line int, message string) error {
	if line == 0 {
		return fmt.Errorf("%s: %s", f.path, message)
	}
	return fmt.Errorf("%s, line %d: %s", f.path, line, message)
}
