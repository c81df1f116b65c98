package nbd

import (
	"encoding/binary"
	"errors"
	"syscall"
)

// be is the byte order of every number on the wire.
var be = binary.BigEndian

const (
	magicGreeting    uint64 = 0x4e42444d41474943
	magicOption      uint64 = 0x49484156454f5054
	magicOptionReply uint64 = 0x3e889045565a9
	magicRequest     uint32 = 0x25609513
	magicSimple      uint32 = 0x67446698
	magicChunk       uint32 = 0x668e33ef
)

// Lengths of the fixed parts of messages.
const (
	greetingBytes    = 18
	optionBytes      = 16
	optionReplyBytes = 20
	requestBytes     = 28
	simpleBytes      = 16
	chunkBytes       = 20
	descriptorBytes  = 8
	exportPadBytes   = 124
)

// Handshake flags, the same bits from both sides.
const (
	fixedNewstyle = 1 << 0
	noZeros       = 1 << 1
)

// Transmission flags.
const (
	hasFlags     = 1 << 0
	isReadOnly   = 1 << 1
	canFlush     = 1 << 2
	canFUA       = 1 << 3
	isRotational = 1 << 4
	canTrim      = 1 << 5
	canZero      = 1 << 6
	canMultiConn = 1 << 8
	canFastZero  = 1 << 11
)

// Options.
const (
	optExportName  = 1
	optAbort       = 2
	optList        = 3
	optInfo        = 6
	optGo          = 7
	optStructured  = 8
	optListContext = 9
	optSetContext  = 10
)

// Replies to options.
const (
	repAck         uint32 = 1
	repServer      uint32 = 2
	repInfo        uint32 = 3
	repContext     uint32 = 4
	repError       uint32 = 1 << 31
	repUnsupported        = repError | 1
	repInvalid            = repError | 3
	repUnknown            = repError | 6
	repTooBig             = repError | 9
)

// Kinds of repInfo.
const (
	infoExport    = 0
	infoName      = 1
	infoBlockSize = 3
)

// Command flags.
const (
	flagFUA      = 1 << 0
	flagNoHole   = 1 << 1
	flagOne      = 1 << 3
	flagFastZero = 1 << 4
)

// The chunks of a structured reply: their one flag, and their types.
const (
	chunkDone = 1 << 0

	chunkData   = 1
	chunkStatus = 5
	chunkError  = 1<<15 | 1
)

// The one metadata context, and its states.
const (
	allocationContext = "base:allocation"
	allocationID      = 1

	stateHole = 1 << 0
	stateZero = 1 << 1
)

// Command is the kind of a request. Its values are the protocol's.
type Command uint16

// The commands that an Observer sees, all below CommandLimit.
const (
	Read        Command = 0
	Write       Command = 1
	disconnect  Command = 2
	Flush       Command = 3
	Trim        Command = 4
	WriteZeros  Command = 6
	BlockStatus Command = 7

	CommandLimit = 8
)

// String names the command as a metric's label would.
func (c Command) String() string {
	switch c {
	case Read:
		return "read"
	case Write:
		return "write"
	case Flush:
		return "flush"
	case Trim:
		return "trim"
	case WriteZeros:
		return "write_zeros"
	case BlockStatus:
		return "block_status"
	}
	return "unknown"
}

func (c Command) modifies() bool { return c == Write || c == Trim || c == WriteZeros }

// header is the fixed part of a request.
type header struct {
	flags   uint16
	command Command
	cookie  uint64
	offset  uint64
	length  uint32
}

func (h header) append(b []byte) []byte {
	b = be.AppendUint32(b, magicRequest)
	b = be.AppendUint16(b, h.flags)
	b = be.AppendUint16(b, uint16(h.command))
	b = be.AppendUint64(b, h.cookie)
	b = be.AppendUint64(b, h.offset)
	return be.AppendUint32(b, h.length)
}

func parseHeader(b []byte) (header, error) {
	if be.Uint32(b) != magicRequest {
		return header{}, errors.New("the client sent bytes that are not an NBD request")
	}
	return header{
		flags:   be.Uint16(b[4:]),
		command: Command(be.Uint16(b[6:])),
		cookie:  be.Uint64(b[8:]),
		offset:  be.Uint64(b[16:]),
		length:  be.Uint32(b[24:]),
	}, nil
}

func appendSimple(b []byte, cookie uint64, code uint32) []byte {
	b = be.AppendUint32(b, magicSimple)
	b = be.AppendUint32(b, code)
	return be.AppendUint64(b, cookie)
}

func appendChunk(b []byte, cookie uint64, flags, kind uint16, length int) []byte {
	b = be.AppendUint32(b, magicChunk)
	b = be.AppendUint16(b, flags)
	b = be.AppendUint16(b, kind)
	b = be.AppendUint64(b, cookie)
	return be.AppendUint32(b, uint32(length))
}

func appendOption(b []byte, option uint32, data []byte) []byte {
	b = be.AppendUint64(b, magicOption)
	b = be.AppendUint32(b, option)
	return appendCounted(b, data)
}

func appendOptionReply(b []byte, option, kind uint32, data []byte) []byte {
	b = be.AppendUint64(b, magicOptionReply)
	b = be.AppendUint32(b, option)
	b = be.AppendUint32(b, kind)
	return appendCounted(b, data)
}

// appendCounted appends data after its 32-bit length.
func appendCounted(b, data []byte) []byte {
	return append(be.AppendUint32(b, uint32(len(data))), data...)
}

// cutCounted undoes appendCounted.
func cutCounted(b []byte) (data, rest []byte, ok bool) {
	if len(b) < 4 || uint64(be.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil, false
	}
	end := 4 + int(be.Uint32(b))
	return b[4:end], b[end:], true
}

const codeIO = 5

// errorCodes pairs errors with the protocol's numbers, which do not vary with the platform.
var errorCodes = [...]struct {
	errno syscall.Errno
	code  uint32
}{
	{syscall.EIO, codeIO},
	{syscall.EPERM, 1},
	{syscall.EROFS, 1},
	{syscall.EINVAL, 22},
	{syscall.ENOSPC, 28},
	{syscall.ESHUTDOWN, 108},
}

func errorToCode(err error) uint32 {
	if err == nil {
		return 0
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	for _, e := range errorCodes {
		if e.errno == errno {
			return e.code
		}
	}
	return codeIO
}

func codeToError(code uint32) error {
	if code == 0 {
		return nil
	}
	for _, e := range errorCodes {
		if e.code == code {
			return e.errno
		}
	}
	return syscall.EIO
}
