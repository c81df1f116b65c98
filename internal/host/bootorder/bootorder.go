// Package bootorder is a systemd generator. It puts a volume after the file systems that hold
// its files, and before those that lie on it.
package bootorder

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"stld/internal/host/systemctl"
)

// Generate reads the configuration in the folder etc, and writes drop-ins into the folder out.
func Generate(etc, out string) error {
	h, err := readHost(etc)
	failures := []error{err}
	settings, _ := orderVolumes(h)
	maps.Copy(settings, orderMounts(h.mounts, h.encrypted))
	for name, lines := range settings {
		failures = append(failures, writeDropIn(dropInPath(out, name), dropIn(lines)))
	}
	return errors.Join(failures...)
}

// Review is how a volume's service is ordered.
type Review struct {
	Stale    bool     // the configuration has changed since Generate ran
	Warnings []string // of the files that the service cannot be made to wait for
}

// ReviewVolume compares what Generate has written for a volume with what it would write now.
func ReviewVolume(etc, out, volume string) (Review, error) {
	h, hostErr := readHost(etc)
	settings, warnings := orderVolumes(h)
	service := systemctl.Service(volume)
	written, err := readOptional(dropInPath(out, service))
	return Review{Stale: written != dropIn(settings[service]), Warnings: warnings[volume]}, errors.Join(hostErr, err)
}

func dropInPath(out, unitName string) string { return filepath.Join(out, unitName+".d", "stld.conf") }

func dropIn(settings []string) string {
	if len(settings) == 0 {
		return ""
	}
	return "# Made by stld-generator.\n[Unit]\n" + strings.Join(settings, "\n") + "\n"
}

func writeDropIn(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o644)
}

// sets holds a sorted list without repeats for each key.
type sets map[string][]string

func (s sets) add(key string, values ...string) {
	s[key] = slices.Compact(slices.Sorted(slices.Values(append(s[key], values...))))
}
