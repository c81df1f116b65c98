package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"stld/conf"
	"stld/internal/textfile"
	"stld/internal/units"
	"stld/metadata"
	"stld/recovery"
)

// The file NAME.volume in metadata.dir holds the identity of the volume that NAME last had.
const recordSuffix = ".volume"

func recordPath(c conf.Config) string { return filepath.Join(c.Metadata.Dir, c.Name+recordSuffix) }

// CheckVolume refuses devices that hold another volume than device.volume or,
// if that is not set, than this name last had. It writes nothing.
func CheckVolume(c conf.Config, d recovery.Disks) error {
	id, err := recovery.Identify(d)
	if err != nil {
		return err
	}
	return CheckIdentity(c, id)
}

// CheckIdentity is CheckVolume for a volume whose identity has been read.
func CheckIdentity(c conf.Config, id recovery.ID) error {
	want, why := c.Device.Volume, "the settings of "+c.Name+" name"
	if want == "" {
		want, why = lastVolume(c), c.Name+" last had"
	}
	if want == "" || want == id.String() {
		return nil
	}
	return fmt.Errorf("%s holds volume %s, but %s volume %s. Disks may have traded paths: correct device.path; stlctl probe lists the disks. "+
		`To accept this volume as %s, set volume = "%[2]s" under [device] in its settings`, c.Device.Path, id, why, want, c.Name)
}

// lastVolume returns "" if nothing tells.
func lastVolume(c conf.Config) string {
	if text, err := textfile.ReadFile(recordPath(c), units.KiB); err == nil {
		return strings.TrimSpace(text)
	}
	entries, _ := os.ReadDir(c.Metadata.Dir) // there may be no folder
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), recordSuffix) {
			return "" // the checkpoint is another name's
		}
	}
	return checkpointedVolume(c.Metadata.Dir)
}

// checkpointedVolume serves a folder from before there were records.
func checkpointedVolume(dir string) string {
	var id recovery.ID
	enough := errors.New("the checkpoint is enough")
	err := metadata.Folder{Dir: dir, ReadOnly: true}.Load(func(c metadata.Checkpoint) error {
		id = c.Volume
		return enough
	}, func(metadata.Page) error { return nil })
	if !errors.Is(err, enough) {
		return ""
	}
	return id.String()
}

// RememberVolume records that this name has the volume id. It does not make
// metadata.dir, which must belong to the daemon's user.
func RememberVolume(c conf.Config, id string) error {
	path, text := recordPath(c), id+"\n"
	if old, err := textfile.ReadFile(path, units.KiB); err == nil && old == text {
		return nil
	}
	dir, err := os.Open(c.Metadata.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	f, err := os.CreateTemp(c.Metadata.Dir, ".new")
	if err != nil {
		return errors.Join(err, dir.Close())
	}
	_, err = f.WriteString(text)
	if err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()), dir.Close())
	}
	return errors.Join(dir.Sync(), dir.Close())
}
