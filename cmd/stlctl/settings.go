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

// setCacheDevice changes cache.device in a settings file, and keeps the rest as it
// was written. For "" it turns the read cache off too. It goes line by line, and
// changes the file only if the result means what it should.
func setCacheDevice(path, device string) error {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file", path)
	}
	text, err := textfile.ReadFile(path, units.MiB)
	if err != nil {
		return err
	}
	var edited strings.Builder
	table, placed := "", device == ""
	for line := range strings.Lines(strings.TrimSuffix(text, "\n") + "\n") {
		if header := tableLine.FindStringSubmatch(line); header != nil {
			if table = header[1] + "."; table == "cache." && !placed {
				line, placed = line+"device = "+tomlString(device)+"\n", true
			}
		} else if key := keyLine.FindStringSubmatch(line); key != nil {
			if name := table + key[1]; name == "cache.device" || name == "read_cache.size" && device == "" {
				line = "#" + line
			} else if table == "" && strings.HasPrefix(name, "cache.") && !placed {
				line, placed = line+"cache.device = "+tomlString(device)+"\n", true
			}
		}
		edited.WriteString(line)
	}
	if !placed {
		edited.WriteString("\n[cache]\ndevice = " + tomlString(device) + "\n")
	}
	d, c, err := draftSettings(path, edited.String())
	if err != nil {
		return err
	}
	defer d.discard()
	if c.Cache.Device != device {
		return fmt.Errorf("%s does not set cache.device on a line of its own", path)
	}
	return d.install()
}
