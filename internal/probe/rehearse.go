package probe

import (
	"errors"
	"fmt"

	"stld/recovery"
	"stld/zbd"
)

var errRehearsal = errors.New("a rehearsal changes nothing")

// CheckModel refuses a new volume on a drive that a later kernel could not serve.
func CheckModel(d recovery.Disks) error {
	if !d.Zoned.Geometry().HostAware {
		return nil
	}
	return fmt.Errorf("%s is a host-aware drive. Linux hides its zones from 6.8 on, so a volume on it would not outlive an upgrade. It takes writes anywhere and does not need stld: put the file system straight on it",
		d.ZonedName)
}

// RehearseFormat returns the refusal that recovery.Format would give, or nil. It writes nothing.
func RehearseFormat(d recovery.Disks, force bool) error {
	d.Zoned = sealedDevice{d.Zoned}
	if d.Cache != nil {
		d.Cache = sealedDisk{d.Cache}
	}
	if _, err := recovery.Format(d, force); !errors.Is(err, errRehearsal) {
		return err
	}
	return nil
}

type sealedDevice struct{ zbd.Device }

func (sealedDevice) WriteAt([]byte, int64) (int, error) { return 0, errRehearsal }
func (sealedDevice) Flush() error                       { return errRehearsal }
func (sealedDevice) ResetZone(int) error                { return errRehearsal }
func (sealedDevice) OpenZone(int) error                 { return errRehearsal }
func (sealedDevice) CloseZone(int) error                { return errRehearsal }
func (sealedDevice) FinishZone(int) error               { return errRehearsal }

type sealedDisk struct{ zbd.Disk }

func (sealedDisk) WriteAt([]byte, int64) (int, error) { return 0, errRehearsal }
func (sealedDisk) Flush() error                       { return errRehearsal }

// blankCache stands in for an ample cache device in a rehearsal.
type blankCache struct{ sealedDisk }

func (blankCache) Size() int64 { return 64 << 30 }

func (blankCache) ReadAt(p []byte, _ int64) (int, error) {
	clear(p)
	return len(p), nil
}
