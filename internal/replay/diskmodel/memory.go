package diskmodel

import "stld/zbd"

// memory is the blocks that a device keeps for a while, by offset: 4 KiB for
// each that is not all zeros. A nil memory keeps none, and reads nothing.
type memory map[int64]*[zbd.BlockSize]byte

// Remember makes the device keep what is written from now on, so that a volume
// can be formatted and opened on it. Other blocks read as zeros.
func (m *memory) Remember() { *m = memory{} }

// Forget drops the blocks that were kept, and keeps no more.
func (m *memory) Forget() { *m = nil }

func (m memory) load(p []byte, offset int64) {
	if m == nil {
		return
	}
	clear(p)
	for at := 0; at < len(p); at += zbd.BlockSize {
		if block := m[offset+int64(at)]; block != nil {
			copy(p[at:], block[:])
		}
	}
}

func (m memory) store(p []byte, offset int64) {
	if m == nil {
		return
	}
	for at := 0; at < len(p); at += zbd.BlockSize {
		if block := [zbd.BlockSize]byte(p[at:]); block == [zbd.BlockSize]byte{} {
			delete(m, offset+int64(at))
		} else {
			m[offset+int64(at)] = new(block)
		}
	}
}
