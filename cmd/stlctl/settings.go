package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/BurntSushi/toml"

	"stld/conf"
	"stld/internal/textfile"
	"stld/internal/units"
)

func tomlString(text string) string {
	quoted, _ := toml.Marshal(text) // every string can be
	return strings.TrimSpace(string(quoted))
}

// draft is a settings file that is durable under a temporary name.
type draft struct{ temporary, path string }

// draftSettings writes text beside path, and returns what it means.
func draftSettings(path, text string) (draft, conf.Config, error) {
	mode := os.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	var f *os.File
	if err == nil {
		f, err = os.CreateTemp(filepath.Dir(path), ".new")
	}
	if err != nil {
		return draft{}, conf.Config{}, fmt.Errorf("cannot write %s: %w. Run as root", path, errors.Unwrap(err))
	}
	d := draft{f.Name(), path}
	_, err = f.WriteString(text)
	var c conf.Config
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err == nil {
		c, err = conf.Load(d.temporary)
	}
	if err != nil {
		d.discard()
	}
	return d, c, err
}

func (d draft) discard() { _ = os.Remove(d.temporary) } // it is gone if it was installed

func (d draft) install() error {
	if err := os.Rename(d.temporary, d.path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(d.path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

var (
	tableLine = regexp.MustCompile(`^\s*\[\s*([\w.]+)\s*\]`)
	keyLine   = regexp.MustCompile(`^\s*([\w.]+)\s*=`)
)

// setCacheDevice changes cache.device in a settings file. For "" it turns the read cache off too.
func setCacheDevice(path, device string) error {
	e := edit{table: "cache", key: "device", value: device, read: func(c conf.Config) string { return c.Cache.Device }}
	if device == "" {
		e.unset = "read_cache.size"
	}
	d, err := e.draft(path)
	if err != nil {
		return err
	}
	defer d.discard()
	return d.install()
}

func draftVolume(path, id string) (draft, error) {
	return edit{table: "device", key: "volume", value: id, read: func(c conf.Config) string { return c.Device.Volume }}.draft(path)
}

// setVolume changes device.volume in a settings file.
func setVolume(path, id string) error {
	d, err := draftVolume(path, id)
	if err != nil {
		return err
	}
	defer d.discard()
	return d.install()
}

// edit is a change to one setting, which keeps the rest of the file as it was written.
type edit struct {
	table, key string
	value      string // "" takes the setting out
	unset      string // the full name of another setting to take out
	read       func(conf.Config) string
}

// draft fails unless the edited file means what it should.
func (e edit) draft(path string) (draft, error) {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return draft{}, fmt.Errorf("%s is not a plain file", path)
	}
	text, err := textfile.ReadFile(path, units.MiB)
	if err != nil {
		return draft{}, err
	}
	d, c, err := draftSettings(path, e.apply(text))
	if err == nil && e.read(c) != e.value {
		d.discard()
		return draft{}, fmt.Errorf("%s does not set %s.%s on a line of its own", path, e.table, e.key)
	}
	return d, err
}

// apply goes line by line. It turns the old setting into a comment, unless that was only a placeholder.
func (e edit) apply(text string) string {
	var edited strings.Builder
	prefix, setting := e.table+".", e.key+" = "+tomlString(e.value)+"\n"
	table, placed := "", e.value == ""
	for line := range strings.Lines(strings.TrimSuffix(text, "\n") + "\n") {
		if header := tableLine.FindStringSubmatch(line); header != nil {
			if table = header[1] + "."; table == prefix && !placed {
				line, placed = line+setting, true
			}
		} else if key := keyLine.FindStringSubmatch(line); key != nil {
			switch name := table + key[1]; {
			case name == prefix+e.key && strings.Contains(line, blankIdentity):
				line = ""
			case name == prefix+e.key || name == e.unset:
				line = "#" + line
			case table == "" && strings.HasPrefix(name, prefix) && !placed:
				line, placed = line+prefix+setting, true
			}
		}
		edited.WriteString(line)
	}
	if !placed {
		edited.WriteString("\n[" + e.table + "]\n" + setting)
	}
	return edited.String()
}
