package probe

import (
	"fmt"

	"stld/internal/ondisk"
	"stld/recovery"
	"stld/zbd"
)

// CheckModel refuses a new volume on a drive that a later kernel could not serve.
func CheckModel(d recovery.Disks) error {
	if !d.Zoned.Geometry().HostAware {
		return nil
	}
	return fmt.Errorf("%s is a host-aware drive. Linux hides its zones from 6.8 on, so a volume on it would not outlive an upgrade. It takes writes anywhere and does not need stld: put the file system straight on it",
		d.ZonedName)
}

// rehearse returns the refusal that a format would give, or nil. It writes nothing.
func rehearse(d recovery.Disks, options ondisk.FormatOptions) error {
	_, _, err := ondisk.Plan(ondisk.Disks(d), options)
	return err
}

// blankCache stands in for an ample cache device in a rehearsal.
type blankCache struct{ zbd.Disk }

func (blankCache) Size() int64 { return 64 << 30 }

func (blankCache) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}
