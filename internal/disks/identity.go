package disks

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/agnivade/levenshtein"

	"stld/conf"
	"stld/internal/textfile"
	"stld/internal/units"
	"stld/metadata"
	"stld/recovery"
)

const (
	// The file NAME.volume in metadata.dir holds the identity of the volume that NAME last had.
	recordSuffix   = ".volume"
	maxRecordBytes = units.KiB
	// nearDigits of an identity's 32 may differ by damage. Two random identities differ in about 30.
	nearDigits = 8
)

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
		want, why = lastVolume(c, id.String()), c.Name+" last had"
	}
	if want == "" || want == id.String() {
		return nil
	}
	return fmt.Errorf("%s holds volume %s, but %s volume %s. Disks may have traded paths: correct device.path; stlctl probe lists the disks. "+
		`To accept this volume as %s, set volume = "%[2]s" under [device] in its settings`, c.Device.Path, id, why, want, c.Name)
}

// readRecord returns the identity that the record holds, given the one found on the disk.
// Identities are random, so one that nearly equals that is no other volume's: it is damaged.
func readRecord(c conf.Config, found string) (string, error) {
	path := recordPath(c)
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	damaged := fmt.Errorf("%s is damaged", path)
	if !info.Mode().IsRegular() || info.Size() > int64(maxRecordBytes) {
		return "", damaged
	}
	text, err := textfile.ReadFile(path, maxRecordBytes)
	if err != nil {
		return "", err
	}
	id := strings.TrimSpace(text)
	if id != found && (!isIdentity(id) || levenshtein.ComputeDistance(id, found) <= nearDigits) {
		return "", damaged
	}
	return id, nil
}

func isIdentity(text string) bool {
	raw, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	return err == nil && len(raw) == len(recovery.ID{}) && recovery.ID(raw).String() == text
}

// CheckRecord returns an error if this name has a record that cannot be read or is damaged.
func CheckRecord(c conf.Config, id string) error {
	if _, err := readRecord(c, id); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// lastVolume returns "" if nothing tells.
func lastVolume(c conf.Config, found string) string {
	if id, err := readRecord(c, found); err == nil {
		return id
	}
	entries, _ := os.ReadDir(c.Metadata.Dir) // there may be no folder
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), recordSuffix) && entry.Name() != c.Name+recordSuffix {
			return "" // the checkpoint may be another name's
		}
	}
	return checkpointedVolume(c.Metadata.Dir)
}

// checkpointedVolume serves a folder whose record is damaged, or from before there were records.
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
	if old, err := readRecord(c, id); err == nil && old == id {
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
	_, err = f.WriteString(id + "\n")
	if err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), recordPath(c))
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()), dir.Close())
	}
	return errors.Join(dir.Sync(), dir.Close())
}
