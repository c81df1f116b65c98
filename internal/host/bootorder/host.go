package bootorder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"stld/conf"
	"stld/internal/host/fstab"
)

// host is what a machine's configuration declares.
type host struct {
	mounts     []fstab.Line
	mountUnits []fstab.Line // as the lines of fstab that would mean the same
	encrypted  []fstab.Line
	volumes    []conf.Config // in the order of their names
}

// readHost returns all that it could read, also beside an error.
func readHost(etc string) (host, error) {
	mounts, mountsErr := readOptional(filepath.Join(etc, "fstab"))
	encrypted, encryptedErr := readOptional(filepath.Join(etc, "crypttab"))
	units, unitsErr := filepath.Glob(filepath.Join(etc, "systemd/system/*.mount"))
	settings, settingsErr := filepath.Glob(filepath.Join(etc, "stld/*.toml"))
	failures := []error{mountsErr, encryptedErr, unitsErr, settingsErr}

	h := host{mounts: fstab.Mounts(mounts), encrypted: fstab.Encrypted(encrypted)}
	for _, path := range units {
		line, err := readMountUnit(path)
		failures = append(failures, err)
		h.mountUnits = append(h.mountUnits, line)
	}
	for _, path := range settings {
		if c, err := conf.Load(path); err == nil { // its daemon reports a mistake
			h.volumes = append(h.volumes, c)
		}
	}
	return h, errors.Join(failures...)
}

func readOptional(path string) (string, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return string(text), err
}

func readMountUnit(path string) (line fstab.Line, err error) {
	text, err := readOptional(path)
	if err != nil {
		return line, err
	}
	settings, err := unit.DeserializeOptions(strings.NewReader(text))
	if err != nil {
		return line, fmt.Errorf("%s: %w", path, err)
	}
	for _, setting := range settings {
		switch setting.Name {
		case "What":
			line.Source = setting.Value
		case "Where":
			line.Target = setting.Value
		case "Type":
			line.Type = setting.Value
		case "Options":
			line.Options = append(line.Options, strings.Split(setting.Value, ",")...)
		case "After", "RequiresMountsFor":
			for name := range strings.FieldsSeq(setting.Value) {
				line.Options = append(line.Options, "x-systemd.after="+name)
			}
		}
	}
	return line, nil
}
