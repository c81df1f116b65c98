//go:build kernel

package attach

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
)

const (
	testFlags = 1<<0 | 1<<2 // has flags, takes flushes

	commandRead       = 0
	commandWrite      = 1
	commandDisconnect = 2
	replyMagic        = 0x67446698
)

type request struct {
	Magic          uint32
	Flags, Command uint16
	Cookie, Offset uint64
	Length         uint32
}

type reply struct {
	Magic, Error uint32
	Cookie       uint64
}

// memory is a disk that outlives its servers.
type memory struct {
	mu   sync.Mutex
	data []byte
}

// serve answers requests until the connection ends. It drops a write for which accept says false.
func (m *memory) serve(conn net.Conn, accept func() bool) {
	for {
		var r request
		if binary.Read(conn, binary.BigEndian, &r) != nil || r.Command == commandDisconnect {
			return
		}
		payload := make([]byte, r.Length)
		if r.Command == commandWrite {
			if _, err := io.ReadFull(conn, payload); err != nil {
				return
			}
			if accept != nil && !accept() {
				continue
			}
		}
		m.mu.Lock()
		if r.Command == commandRead {
			copy(payload, m.data[r.Offset:])
		} else {
			copy(m.data[r.Offset:], payload)
			payload = nil
		}
		m.mu.Unlock()
		if binary.Write(conn, binary.BigEndian, reply{Magic: replyMagic, Cookie: r.Cookie}) != nil {
			return
		}
		if _, err := conn.Write(payload); err != nil {
			return
		}
	}
}

func (m *memory) at(offset int) byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.data[offset]
}
