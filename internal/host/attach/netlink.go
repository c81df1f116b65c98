package attach

import (
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// From linux/nbd-netlink.h.
const (
	familyName = "nbd"

	cmdConnect     = 1
	cmdDisconnect  = 2
	cmdReconfigure = 3

	attrIndex             = 1
	attrSizeBytes         = 2
	attrBlockSizeBytes    = 3
	attrTimeout           = 4
	attrServerFlags       = 5
	attrClientFlags       = 6
	attrSockets           = 7
	attrDeadConnTimeout   = 8
	attrBackendIdentifier = 10

	flagDisconnectOnClose = 1 << 1

	serverFlagRotational = 1 << 4 // from linux/nbd.h

	sockItem = 1
	sockFD   = 1
)

var errNoDriver = errors.New("the kernel's nbd driver is not loaded, or not in this network namespace. Run as root: modprobe nbd")

// call sends one command to the driver. One that has no reply needs netlink.Acknowledge.
func call(command uint8, flags netlink.HeaderFlags, encode func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	return callFamily(familyName, command, flags, encode)
}

func callFamily(name string, command uint8, flags netlink.HeaderFlags, encode func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	attributes := netlink.NewAttributeEncoder()
	encode(attributes)
	data, err := attributes.Encode()
	if err != nil {
		return nil, err
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("%w. Allow the process AF_NETLINK sockets", err)
	}
	defer func() { _ = conn.Close() }() // the command's outcome is what counts
	family, err := conn.GetFamily(name)
	if errors.Is(err, os.ErrNotExist) {
		return nil, errNoDriver
	}
	if err != nil {
		return nil, err
	}
	request := genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}
	replies, err := conn.Execute(request, family.ID, netlink.Request|flags)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w. Run as root, or with CAP_SYS_ADMIN", os.ErrPermission)
	}
	return replies, err
}

// connect makes a device and returns the index that the driver chose.
func connect(encode func(*netlink.AttributeEncoder)) (uint32, error) {
	replies, err := call(cmdConnect, 0, encode)
	if err != nil {
		return 0, err
	}
	return replyNumber(replies, attrIndex)
}

// replyNumber finds an attribute of 32 bits.
func replyNumber(replies []genetlink.Message, attribute uint16) (uint32, error) {
	for _, reply := range replies {
		attributes, err := netlink.NewAttributeDecoder(reply.Data)
		if err != nil {
			return 0, err
		}
		for attributes.Next() {
			if attributes.Type() == attribute {
				number := attributes.Uint32()
				return number, attributes.Err()
			}
		}
	}
	return 0, fmt.Errorf("the kernel's reply lacks attribute %d", attribute)
}

func encodeSocket(a *netlink.AttributeEncoder, fd int) {
	a.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(sockItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(sockFD, uint32(fd))
			return nil
		})
		return nil
	})
}
