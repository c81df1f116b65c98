package attach

import (
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// CheckKernel refuses a driver that cannot name its devices, since none could be found
// again. It asks the driver and not the version, which says nothing of backports.
func CheckKernel() error {
	replies, err := callFamily("nlctrl", unix.CTRL_CMD_GETFAMILY, 0, func(a *netlink.AttributeEncoder) {
		a.String(unix.CTRL_ATTR_FAMILY_NAME, familyName)
	})
	if errors.Is(err, os.ErrNotExist) {
		return errNoDriver
	}
	if err != nil {
		return fmt.Errorf("cannot ask the kernel about its nbd driver: %w", err)
	}
	newest, err := replyNumber(replies, unix.CTRL_ATTR_MAXATTR)
	if err != nil {
		return err
	}
	return checkAttributes(newest)
}

func checkAttributes(newest uint32) error {
	if newest < attrBackendIdentifier {
		return errors.New("the kernel's nbd driver has no backend identifiers, which came with Linux 5.14. " +
			"Boot a newer kernel, or set block_device.attach = false and use the NBD socket")
	}
	return nil
}
