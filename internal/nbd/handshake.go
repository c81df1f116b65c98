package nbd

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"
)

// features are what a handshake settles.
type features struct {
	structured bool // structured replies
	allocation bool // the base:allocation context
}

// handshake is the server's side of fixed newstyle negotiation.
type handshake struct {
	features
	server  *Server
	peer    io.ReadWriter
	padded  bool   // the client wants zeros after the reply to optExportName
	option  uint32 // being answered
	replies []byte // to it
}

var errUnknownExport = errors.New("this server has only the default export; leave the export name empty")

func (s *Server) negotiate(socket net.Conn) (features, error) {
	if err := socket.SetDeadline(time.Now().Add(s.timeouts.handshake)); err != nil {
		return features{}, err
	}
	h := handshake{server: s, peer: socket}
	err := h.run()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = fmt.Errorf("the client did not finish its handshake in %v", s.timeouts.handshake)
	}
	if err != nil {
		return features{}, err
	}
	return h.features, socket.SetDeadline(time.Time{})
}

// run returns nil when transmission begins, and io.EOF if the client gives up.
func (h *handshake) run() error {
	if err := h.greet(); err != nil {
		return err
	}
	for {
		h.replies = h.replies[:0]
		begin, err := h.nextOption()
		if len(h.replies) > 0 {
			if _, failed := h.peer.Write(h.replies); err == nil {
				err = failed
			}
		}
		if begin || err != nil {
			return err
		}
	}
}

func (h *handshake) greet() error {
	const offered = fixedNewstyle | noZeros
	b := be.AppendUint64(be.AppendUint64(nil, magicGreeting), magicOption)
	if _, err := h.peer.Write(be.AppendUint16(b, offered)); err != nil {
		return err
	}
	if _, err := io.ReadFull(h.peer, b[:4]); err != nil {
		return err
	}
	flags := be.Uint32(b)
	if flags&^offered != 0 {
		return fmt.Errorf("the client sent unknown handshake flags %#x; this socket speaks only NBD", flags)
	}
	h.padded = flags&noZeros == 0
	return nil
}

// nextOption reads one option and prepares its replies.
func (h *handshake) nextOption() (begin bool, err error) {
	var head [optionBytes]byte
	if _, err := io.ReadFull(h.peer, head[:]); err != nil {
		return false, err
	}
	if be.Uint64(head[:]) != magicOption {
		return false, errors.New("the client sent bytes that are not an NBD option")
	}
	h.option = be.Uint32(head[8:])
	length := be.Uint32(head[12:])
	if length > maxOptionBytes {
		tooBig := fmt.Errorf("an option of %d bytes is over the limit of %d", length, maxOptionBytes)
		if length > maxDiscardBytes || h.option == optExportName {
			return false, tooBig
		}
		h.refuse(repTooBig, tooBig.Error())
		_, err := io.CopyN(io.Discard, h.peer, int64(length))
		return false, err
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(h.peer, data); err != nil {
		return false, err
	}
	return h.answer(data)
}

func (h *handshake) answer(data []byte) (begin bool, err error) {
	switch h.option {
	case optExportName:
		if len(data) > 0 {
			return false, errUnknownExport
		}
		h.replies = h.appendExport(h.replies)
		if h.padded {
			h.replies = append(h.replies, make([]byte, exportPadBytes)...)
		}
		return true, nil
	case optAbort:
		h.reply(repAck, nil)
		return false, io.EOF
	case optList:
		if h.expectEmpty(data) {
			h.reply(repServer, appendCounted(nil, nil))
			h.reply(repAck, nil)
		}
	case optStructured:
		if h.expectEmpty(data) {
			h.structured = true
			h.reply(repAck, nil)
		}
	case optInfo, optGo:
		return h.describe(data) && h.option == optGo, nil
	case optListContext, optSetContext:
		h.contexts(data)
	default:
		h.refuse(repUnsupported, "this server does not have that option")
	}
	return false, nil
}

func (h *handshake) reply(kind uint32, data []byte) {
	h.replies = appendOptionReply(h.replies, h.option, kind, data)
}

func (h *handshake) refuse(kind uint32, why string) { h.reply(kind, []byte(why)) }

func (h *handshake) expectEmpty(data []byte) bool {
	if len(data) > 0 {
		h.refuse(repInvalid, "this option takes no data")
	}
	return len(data) == 0
}

func (h *handshake) appendExport(b []byte) []byte {
	return be.AppendUint16(be.AppendUint64(b, uint64(h.server.backend.Size())), h.server.TransmissionFlags())
}

// describe answers optInfo and optGo, and reports whether it agreed.
func (h *handshake) describe(data []byte) bool {
	name, rest, ok := cutCounted(data)
	if !ok || len(rest) < 2 || len(rest) != 2+2*int(be.Uint16(rest)) {
		h.refuse(repInvalid, "the lengths inside the option do not add up")
		return false
	}
	if len(name) > 0 {
		h.refuse(repUnknown, errUnknownExport.Error())
		return false
	}
	h.reply(repInfo, h.appendExport(be.AppendUint16(nil, infoExport)))
	sizes := be.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{SectorBytes, BlockBytes, MaxRequestBytes} {
		sizes = be.AppendUint32(sizes, size)
	}
	h.reply(repInfo, sizes)
	for wanted := rest[2:]; len(wanted) > 0; wanted = wanted[2:] {
		if be.Uint16(wanted) == infoName {
			h.reply(repInfo, be.AppendUint16(nil, infoName))
			break
		}
	}
	h.reply(repAck, nil)
	return true
}

// contexts answers optListContext and optSetContext.
func (h *handshake) contexts(data []byte) {
	listing := h.option == optListContext
	if !listing {
		h.allocation = false // even a refused selection replaces the last one
	}
	name, rest, ok := cutCounted(data)
	matched := false
	if ok {
		matched, ok = matchQueries(rest, listing)
	}
	switch {
	case !ok:
		h.refuse(repInvalid, "the lengths inside the option do not add up")
	case !listing && !h.structured:
		h.refuse(repInvalid, "ask for structured replies before a metadata context")
	case len(name) > 0:
		h.refuse(repUnknown, errUnknownExport.Error())
	default:
		if matched {
			var id uint32
			if !listing {
				id, h.allocation = allocationID, true
			}
			h.reply(repContext, append(be.AppendUint32(nil, id), allocationContext...))
		}
		h.reply(repAck, nil)
	}
}

// matchQueries reports whether a list of queries takes in base:allocation.
func matchQueries(b []byte, listing bool) (matched, ok bool) {
	if len(b) < 4 {
		return false, false
	}
	count, b := be.Uint32(b), b[4:]
	matched = listing && count == 0
	for range count {
		var query []byte
		if query, b, ok = cutCounted(b); !ok {
			return false, false
		}
		matched = matched || string(query) == allocationContext || listing && string(query) == "base:"
	}
	return matched, len(b) == 0
}
